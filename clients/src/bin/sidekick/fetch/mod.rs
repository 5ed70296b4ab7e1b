//! `sidekick fetch`: the URLs in turn, or side by side.

mod args;
mod decoder;
mod disposition;
mod download;
mod fields;
mod heads;
mod jobs;
mod limits;
mod meter;
mod naming;
mod net;
mod output;
mod progress;
mod record;
mod request;
mod retry;
mod scheduler;
mod session;
mod transfer;
mod write_out;

use std::cell::RefCell;
use std::ops::ControlFlow::{Break, Continue};

use sidekick::driver::EventLoop;

pub use self::args::FetchArgs;
use self::jobs::Job;
use self::record::Record;
pub use self::request::USER_AGENT;
use self::scheduler::Tasks;
use self::session::Session;
use self::write_out::WriteOut;
use crate::failure::Failure;
use crate::report::StatsFile;

/// What the URLs that have ended leave for the command's end.
#[derive(Default)]
struct Summary {
    /// Of the last to end.
    record: Record,
    /// It decides the exit code, and has not been shown yet.
    failure: Option<Failure>,
}

/// As in curl, every URL is tried. The last decides the exit code, or with `-Z` the first to fail.
pub fn run(args: &FetchArgs) -> Result<(), Failure> {
    let stats_file = StatsFile::create(args.shared.stats.as_deref())?;
    let summary = RefCell::default();
    let result = fetch_all(args, &summary);
    let Summary {
        mut record,
        failure,
    } = summary.into_inner();
    let result = result.and(failure.map_or(Ok(()), Err));
    record.error = result.as_ref().err().map(ToString::to_string);
    result.and(stats_file.write(record))
}

fn fetch_all(args: &FetchArgs, summary: &RefCell<Summary>) -> Result<(), Failure> {
    args.check()?;
    let jobs = jobs::list(args)?;
    let write_out = WriteOut::parse(args.write_out.as_deref().unwrap_or_default())?;
    let mut event_loop = EventLoop::new()?;
    let session = &Session::new(args, event_loop.waker())?;
    let scheduler = &session.scheduler;
    let jobs = jobs.iter().take_while(|_| scheduler.check_stop().is_ok());
    let tasks = jobs.map(|job| fetch_one(session, job, &write_out, summary));
    let mut tasks = Tasks::new(tasks, args.concurrency());
    // Until now a signal kills the process, even while the first task blocks on reading its data.
    if !tasks.poll() {
        event_loop.catch_signals()?;
        let ended = event_loop.run(None, |event_loop| {
            session.pool.drive(event_loop);
            if tasks.poll() {
                return Break(());
            }
            scheduler.wake_at(session.progress.borrow_mut().update());
            Continue(scheduler.take_wake_at())
        });
        if let Err(stop) = ended {
            // Every wait now fails, so one more poll lets each task save what it has.
            scheduler.stop(stop.into());
            tasks.poll();
        }
    }
    // As in curl, a jar that cannot be written does not fail the transfers.
    if let Some(Err(failure)) =
        (args.cookie_jar.as_ref()).map(|path| session.cookies.borrow().save(path))
    {
        session.report(&failure);
    }
    scheduler.check_stop()
}

async fn fetch_one(
    session: &Session<'_>,
    job: &Job<'_>,
    write_out: &WriteOut,
    summary: &RefCell<Summary>,
) {
    if !session.args.parallel
        && let Some(earlier) = summary.borrow_mut().failure.take()
    {
        session.report(&earlier);
    }
    let mut record = Record::default();
    let mut result = transfer::run(session, job, &mut record).await;
    session.progress.borrow_mut().settle();
    let turn = session
        .scheduler
        .wait(None, || job.turn.has_come().then_some(()));
    if turn.await.is_ok() {
        let written = write_out.print(&record, result.as_ref().err());
        result = result.and(written);
    }
    job.turn.pass();
    let summary = &mut *summary.borrow_mut();
    summary.record = record;
    match (result, &summary.failure) {
        (Ok(()) | Err(Failure::Signal(_)), _) => {}
        (Err(failure), None) => summary.failure = Some(failure),
        (Err(failure), Some(_)) => session.report(&failure),
    }
}
