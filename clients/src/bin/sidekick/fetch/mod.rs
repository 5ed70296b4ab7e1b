//! `sidekick fetch`.

mod args;
mod attempt;
mod dial;
pub mod explain;
mod headers;
mod input;
mod names;
mod output;
mod probe;
mod progress;
mod receiver;
mod url;
mod write_out;

use std::path::Path;
use std::time::{Duration, Instant};

use sidekick::tunnel::{Mode, Options};
use sidekick::{MAX_DATAGRAM, Trust};

use crate::failure::{Exit, Failure};
use crate::file_source::read_pem;
use crate::net::Events;
use crate::report::{QlogFolder, StatsFile};
pub use args::FetchArgs;
use args::Job;
use attempt::Record;
use dial::Dialer;
pub use dial::{most_telling, resolve_tunnels};
use headers::Headers;
pub use probe::{ProbeArgs, probe};
pub use url::Url;
use write_out::WriteOut;

/// curl's pauses between retries: the first, which doubles, and the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(600);

/// As in curl, every URL is tried, and the last one decides the exit code.
pub fn run(args: &FetchArgs) -> Result<(), Failure> {
    let stats_file = StatsFile::create(args.shared.stats.as_deref())?;
    let mut record = Record::default();
    let result = fetch_all(args, &mut record);
    record.error = result.as_ref().err().map(ToString::to_string);
    result.and(stats_file.write(record))
}

pub fn trust(insecure: bool, cacert: Option<&Path>) -> Result<Trust, Failure> {
    match cacert {
        _ if insecure => Ok(Trust::anyone()),
        None => Ok(Trust::default()),
        Some(path) => Trust::from_pem(&read_pem(path, "--cacert", Exit::CaFile)?)
            .map_err(|error| Failure::explained(Exit::CaFile, format!("{path:?}: {error}"))),
    }
}

/// What all the URLs of a command share.
struct Session<'a> {
    args: &'a FetchArgs,
    headers: Headers,
    tunnels: Vec<(u16, Options)>,
    dialer: Dialer,
    waiter: Waiter,
}

/// Sleeps, and turns a signal or the end of `--max-time` into a failure.
struct Waiter {
    events: Events,
    give_up: Option<Instant>,
}

impl Waiter {
    fn new() -> Result<Self, Failure> {
        let events = Events::new().map_err(Failure::system)?;
        Ok(Self {
            events,
            give_up: None,
        })
    }

    fn sleep(&mut self, pause: Duration) -> Result<(), Failure> {
        self.give_up = None;
        let end = Instant::now() + pause;
        while Instant::now() < end {
            self.wait(Some(end))?;
        }
        Ok(())
    }

    fn wait(&mut self, deadline: Option<Instant>) -> Result<(), Failure> {
        let deadline = deadline.into_iter().chain(self.give_up).min();
        if let Some(signal) = self.events.wait(deadline).map_err(Failure::system)? {
            return Err(Failure::Signal(signal));
        }
        match self.give_up {
            Some(due) if due <= Instant::now() => Err(explain::out_of_time()),
            _ => Ok(()),
        }
    }
}

fn fetch_all(args: &FetchArgs, record: &mut Record) -> Result<(), Failure> {
    let jobs = args.jobs()?;
    let write_out = WriteOut::parse(args.write_out.as_deref().unwrap_or_default())?;
    let mut session = Session {
        args,
        headers: Headers::new(args)?,
        tunnels: args
            .via
            .servers(Mode::default(), MAX_DATAGRAM, !args.shared.no_ecn)?,
        dialer: Dialer {
            host: String::new(),
            trust: trust(args.insecure, args.cacert.as_deref())?,
            transport: args.shared.transport()?,
            qlogs: QlogFolder::from_env()?,
        },
        waiter: Waiter::new()?,
    };
    let mut result: Result<(), Failure> = Ok(());
    for job in jobs {
        if let Err(failure) = result {
            session.mention(&failure);
        }
        result = session.persist(&job, record);
        if let Err(Failure::Signal(_)) = result {
            break;
        }
        let written = write_out.print(record, result.as_ref().err());
        result = result.and(written);
    }
    result
}

impl Session<'_> {
    /// Tries again after a failure that may pass, as often as `--retry` allows.
    fn persist(&mut self, job: &Job, record: &mut Record) -> Result<(), Failure> {
        let (mut left, mut backoff) = (self.args.retry, FIRST_PAUSE);
        loop {
            let result = self.attempt(job, record);
            let transient = match result.as_ref().map_err(Failure::code) {
                Err(Some(Exit::Timeout | Exit::Resolve)) => true,
                Ok(()) | Err(Some(Exit::HttpStatus | Exit::Range)) => {
                    matches!(record.status, Some(408 | 429 | 500 | 502..=504))
                }
                Err(_) => false,
            };
            if left == 0 || !transient || !job.can_repeat(self.args) {
                return result;
            }
            if let Err(failure) = result {
                self.mention(&failure);
            }
            let asked = record
                .header("retry-after")
                .parse()
                .ok()
                .filter(|&seconds| seconds > 0);
            let pause = asked.map_or(backoff, Duration::from_secs).min(MAX_PAUSE);
            if !self.args.silent {
                say(format_args!(
                    "sidekick: trying again in {} s; retries left: {left}",
                    pause.as_secs()
                ));
            }
            self.waiter.sleep(pause)?;
            (left, backoff) = (left - 1, MAX_PAUSE.min(2 * backoff));
        }
    }

    /// Reports a failure that does not end the command.
    fn mention(&self, failure: &Failure) {
        if !self.args.is_quiet() {
            failure.print();
        }
    }
}

/// The end of a time limit that starts now. As in curl, a limit of zero is no limit.
fn due(limit: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(limit.filter(|limit| !limit.is_zero())?)
}

/// A transfer goes on without standard error.
fn say(line: std::fmt::Arguments<'_>) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "{line}");
}
