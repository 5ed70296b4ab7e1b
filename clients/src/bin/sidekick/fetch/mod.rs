//! `sidekick fetch`: each URL in turn, with retries.

mod args;
mod attempt;
mod headers;
mod input;
mod output;
mod progress;
mod receiver;
mod record;
mod write_out;

use std::ops::ControlFlow::Continue;
use std::time::{Duration, Instant};

use sidekick::driver::Stop;

pub use self::args::FetchArgs;
use self::args::Job;
use self::attempt::Session;
pub use self::headers::USER_AGENT;
use self::record::Record;
use self::write_out::WriteOut;
use crate::failure::{Exit, Failure, to_stderr};
use crate::report::StatsFile;

/// curl's exponential backoff between retries.
const INITIAL_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(600);

/// As in curl, every URL is tried, and the last one decides the exit code.
pub fn run(args: &FetchArgs) -> Result<(), Failure> {
    let stats_file = StatsFile::create(args.shared.stats.as_deref())?;
    let mut record = Record::default();
    let result = fetch_all(args, &mut record);
    record.error = result.as_ref().err().map(ToString::to_string);
    result.and(stats_file.write(record))
}

fn fetch_all(args: &FetchArgs, record: &mut Record) -> Result<(), Failure> {
    let jobs = args.jobs()?;
    let write_out = WriteOut::parse(args.write_out.as_deref().unwrap_or_default())?;
    let mut session = Session::new(args)?;
    let mut result = Ok(());
    for job in jobs {
        report_and_continue(args, result);
        result = fetch_with_retries(args, &mut session, &job, record);
        if let Err(Failure::Signal(_)) = result {
            break;
        }
        let written = write_out.print(record, result.as_ref().err());
        result = result.and(written);
    }
    result
}

/// Tries again after a transient failure, as often as `--retry` allows.
fn fetch_with_retries(
    args: &FetchArgs,
    session: &mut Session,
    job: &Job,
    record: &mut Record,
) -> Result<(), Failure> {
    let (mut left, mut backoff) = (args.retry, INITIAL_BACKOFF);
    loop {
        let result = session.attempt(job, record);
        let transient = match result.as_ref().map_err(Failure::code) {
            Err(Some(Exit::Timeout | Exit::Resolve)) => true,
            Ok(()) | Err(Some(Exit::HttpStatus | Exit::Range)) => {
                matches!(record.status, Some(408 | 429 | 500 | 502..=504))
            }
            Err(_) => false,
        };
        if left == 0 || !transient || !job.can_repeat(args) {
            return result;
        }
        report_and_continue(args, result);
        let pause = match record.header("retry-after").parse() {
            Ok(seconds @ 1..) => MAX_BACKOFF.min(Duration::from_secs(seconds)),
            _ => backoff,
        };
        if !args.silent {
            let seconds = pause.as_secs();
            to_stderr(format!(
                "sidekick: trying again in {seconds} s; retries left: {left}"
            ));
        }
        let (event_loop, end) = (&mut session.dialer.event_loop, Instant::now() + pause);
        match event_loop.run(Some(end), |_| Continue(None)) {
            Ok(()) | Err(Stop::Deadline) => {}
            Err(stop) => return Err(stop.into()),
        }
        (left, backoff) = (left - 1, MAX_BACKOFF.min(2 * backoff));
    }
}

fn report_and_continue(args: &FetchArgs, result: Result<(), Failure>) {
    if let Err(failure) = result
        && !args.is_quiet()
    {
        failure.print();
    }
}
