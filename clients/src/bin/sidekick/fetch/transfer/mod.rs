//! One URL, from its first request to its finished output.
//!
//! Each level loops over the one below: retries (here), redirects (`hop`), requests that go again
//! by themselves (`repeat`), and one request with its response (`exchange`).

mod exchange;
mod files;
mod hop;
mod repeat;

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use sidekick::{Error, Url};

use super::disposition::Disposition;
use super::download::Download;
use super::jobs::Job;
use super::limits::Limits;
use super::meter::Meter;
use super::record::Record;
use super::retry::Retry;
use super::session::Session;
use crate::diagnosis::{Direction, diagnose};
use crate::explain;
use crate::failure::Failure;

/// How much of the error pages that were retried is kept for a stream.
const MAX_WITHHELD: usize = 256 << 10;

struct Transfer<'a> {
    session: &'a Session<'a>,
    job: &'a Job<'a>,
    url: Url,
    record: &'a mut Record,
    download: Rc<RefCell<Download>>,
    meter: Rc<Meter>,
    retry: Retry<'a>,
    limits: Limits<'a>,
    /// When the current attempt began.
    start: Instant,
    /// The heads that `-i` is to write ahead of this attempt's body.
    heads: Vec<u8>,
    /// The output of the attempts that were retried. curl writes it to a stream at once. Here it
    /// is written only ahead of another error page, so that it never spoils a body.
    withheld: Vec<u8>,
}

pub async fn run(session: &Session<'_>, job: &Job<'_>, record: &mut Record) -> Result<(), Failure> {
    record.details.given_url = job.url.into();
    let (args, scheduler) = (session.args, &session.scheduler);
    let meter = Rc::new(Meter::new(args.limit_rate, scheduler.clone()));
    let mut transfer = Transfer {
        session,
        job,
        url: first_url(session, job)?,
        record,
        download: Rc::new(RefCell::new(Download::new(meter.clone()))),
        retry: Retry::new(args, job.can_repeat(args)),
        limits: Limits::new(args, scheduler, meter.clone()),
        meter,
        start: Instant::now(),
        heads: Vec::new(),
        withheld: Vec::new(),
    };
    transfer.open_output()?;
    let result = transfer.attempt_with_retries().await;
    let result = transfer.close_output(result).await;
    transfer.record.details.total = transfer.start.elapsed();
    let diagnosis = record.connection.as_ref().and_then(|stats| {
        let is_upload = stats.body_bytes_acked > stats.body_bytes_received;
        diagnose(
            stats,
            if is_upload {
                Direction::Up
            } else {
                Direction::Down
            },
        )
    });
    if let Some(diagnosis) = diagnosis {
        session.trace(format_args!("* {diagnosis}"));
    }
    result
}

fn first_url(session: &Session, job: &Job) -> Result<Url, Failure> {
    let mut url = session.parse_url(job.url)?;
    if let Some(path) = job.upload.filter(|&path| path != Path::new("-")) {
        url.push_file_name(path);
    }
    Ok(url)
}

impl Transfer<'_> {
    async fn attempt_with_retries(&mut self) -> Result<Disposition, Failure> {
        let (session, args) = (self.session, self.session.args);
        loop {
            let result = self.follow_redirects().await;
            self.record.details.downloaded = self.meter.received.get();
            self.record.details.uploaded = self.meter.sent.get();
            let can_complete = self.download.borrow().wanted().is_some();
            let pause = match &result {
                &Ok(Disposition::Retry(pause)) => Some(pause),
                Err(failure) if can_complete => self.retry.after_failure(failure),
                _ => None,
            };
            let Some(pause) = pause else { return result };
            match result {
                Err(failure) => session.report(&failure),
                Ok(_) if args.fail || args.fail_with_body => session.report(&self.status_failure()),
                Ok(_) => {}
            }
            self.withhold();
            let (seconds, left) = (pause.as_secs_f64(), self.retry.left);
            session.notify(format_args!(
                "trying again in {seconds} s; retries left: {left}"
            ));
            session.scheduler.sleep(pause).await?;
            self.start_again();
        }
    }

    fn withhold(&mut self) {
        let mut text = std::mem::take(&mut self.heads);
        let body = self.download.borrow_mut().take_unwanted();
        if !self.session.args.fail {
            text.extend(body);
        }
        if self.withheld.len() + text.len() <= MAX_WITHHELD {
            self.withheld.extend(text);
        }
    }

    fn start_again(&mut self) {
        let session = self.session;
        self.retry.count();
        self.record.start_again();
        self.start = Instant::now();
        self.meter.received.set(0);
        self.meter.download_size.set(Some(0));
        self.limits = Limits::new(session.args, &session.scheduler, self.meter.clone());
    }

    /// For a response that has an error status.
    fn status_failure(&self) -> Failure {
        let error = Error::Status(self.record.status.unwrap_or_default());
        let peer = self.record.details.peer;
        explain::transfer(&error, peer.expect("a response came from a peer"))
    }
}
