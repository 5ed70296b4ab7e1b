//! A transfer's output: opening it, starting a body in it, and leaving it complete or resumable.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::task::Poll;

use sidekick::{Error, Sink};

use super::Transfer;
use crate::failure::{Exit, Failure};
use crate::fetch::args::{Destination, Resume};
use crate::fetch::decoder::Decoder;
use crate::fetch::disposition::Disposition;
use crate::fetch::download::Held;
use crate::fetch::naming;
use crate::fetch::output::{FileOutput, Output, Stream, Version, cannot_write};
use crate::fetch::request::Conditions;
use crate::fetch::scheduler::deadline_after;

impl Transfer<'_> {
    /// Before the request, so that a bad path costs no download. `-J` has to wait for the response.
    pub(super) fn open_output(&mut self) -> Result<(), Failure> {
        let args = self.session.args;
        match self.job.destination {
            Destination::RemoteName if args.remote_header_name => {}
            Destination::RemoteName => self.open(Some(naming::from_url(args, &self.url)?))?,
            _ => self.open(self.job.given_file(args))?,
        }
        // A bar would garble text that goes to the same terminal.
        let is_stdout = matches!(self.job.destination, Destination::Stdout);
        if !(is_stdout && io::stdout().is_terminal() && self.job.upload.is_none()) {
            self.session.progress.borrow_mut().add(&self.meter);
        }
        Ok(())
    }

    fn open(&mut self, path: Option<PathBuf>) -> Result<(), Failure> {
        self.record.details.file = path;
        let (args, path) = (self.session.args, self.record.details.file.as_deref());
        let unwritable = |error| self.unwritable(&error);
        if let Some(path) = path.filter(|_| args.create_dirs) {
            naming::create_folders(path).map_err(unwritable)?;
        }
        let resume = args.continue_at.filter(|&resume| resume != Resume::At(0));
        let found = path.filter(|_| resume.is_some());
        let found = found.map_or(Ok(None), |path| Output::reopen(path, &self.url));
        let (output, mut held) = match found.map_err(unwritable)? {
            Some((output, len, version)) => (
                output,
                Held {
                    len,
                    version,
                    is_elsewhere: false,
                },
            ),
            None => {
                let (turn, waker) = (self.job.turn.clone(), self.session.waker.clone());
                (
                    Output::open(path, turn, waker).map_err(unwritable)?,
                    Held::default(),
                )
            }
        };
        match (resume, held.len) {
            (Some(Resume::At(offset)), 0) => (held.len, held.is_elsewhere) = (offset, true),
            (Some(Resume::At(offset)), len) if offset != len => {
                let cause = format!("-C starts at byte {offset}, but the output has {len} bytes");
                return Err(Exit::Range.with(cause, "use -C - to go on where it ends"));
            }
            _ => {}
        }
        let mut download = self.download.borrow_mut();
        (download.output, download.held) = (Some(output), held);
        Ok(())
    }

    pub(super) fn shows_heads(&self) -> bool {
        self.session.args.include || self.session.args.head
    }

    /// Whether `-D` and the body both go to standard output, where their order matters.
    pub(super) fn dumps_to_output(&self) -> bool {
        self.session.args.dump_header.as_deref() == Some(Path::new("-"))
            && matches!(self.job.destination, Destination::Stdout)
    }

    /// The latest response's body is to be the output. `size` is the whole resource's.
    pub(super) fn start_body(
        &mut self,
        size: Option<u64>,
        asks_for_all: bool,
    ) -> Result<(), Failure> {
        let args = self.session.args;
        if self.download.borrow().output.is_none() {
            let named = naming::from_response(args, &self.record.details.response)?;
            self.open(Some(
                named.map_or_else(|| naming::from_url(args, &self.url), Ok)?,
            ))?;
        }
        let (head, status) = (&self.record.details.response, self.record.status);
        let has_body = self.record.details.method != "HEAD";
        let is_decoded = args.compressed && has_body;
        let decoder = is_decoded.then(|| Decoder::of(head)).transpose()?.flatten();
        let is_resource = asks_for_all && matches!(status, Some(200 | 206));
        let version = match is_resource {
            true => Version::of(&self.url, head, size),
            false => Version::default(),
        };
        self.expect(if has_body { size } else { Some(0) });
        let download = &mut *self.download.borrow_mut();
        let mut text = std::mem::take(&mut self.heads);
        if status >= Some(400) && download.is_stream() {
            text.splice(..0, self.withheld.drain(..));
        }
        let started = download.start(version, is_resource && args.continue_at.is_some());
        let started = started.and_then(|()| download.write_text(&text));
        download.keep_body(0, decoder);
        started.map_err(|error| self.unwritable(&error))
    }

    /// The latest response's body follows what the output holds.
    pub(super) fn continue_body(&mut self, skip: u64, size: Option<u64>) -> Result<(), Failure> {
        let head = &self.record.details.response;
        self.expect(head.content_length());
        let download = &mut *self.download.borrow_mut();
        let mut text = std::mem::take(&mut self.heads);
        // A head in the middle would spoil the body.
        if download.is_written {
            text.clear();
        }
        let adopted = match &mut download.held.version {
            None => download.adopt(Version::of(&self.url, head, size)),
            Some(version) => {
                version.size = version.size.or(size);
                Ok(())
            }
        };
        let continued = adopted.and_then(|()| download.write_text(&text));
        download.keep_body(skip, None);
        continued.map_err(|error| self.unwritable(&error))
    }

    fn expect(&self, len: Option<u64>) {
        let total = len.map(|len| len.saturating_add(self.meter.received.get()));
        self.meter.download_size.set(total);
    }

    pub(super) async fn close_output(
        &mut self,
        mut result: Result<Disposition, Failure>,
    ) -> Result<(), Failure> {
        // With `-i`, the head of a 304 is the output.
        if matches!(result, Ok(Disposition::Unchanged)) && self.shows_heads() {
            result = self
                .start_body(None, false)
                .map(|()| Disposition::Start { size: None });
        }
        let output = self.download.borrow_mut().output.take();
        let closed = match (output, result) {
            (Some(Output::Stream(stream)), result) => {
                let is_broken = matches!(&result, Err(e) if e.code() == Some(Exit::Write));
                let flushed = if is_broken {
                    Ok(())
                } else {
                    self.flush(stream).await
                };
                result.and(flushed)
            }
            (Some(Output::File(file)), Err(failure)) => Err(self.keep_part(file, failure)),
            (Some(Output::File(_)), Ok(Disposition::Unchanged)) => Ok(()),
            (Some(Output::File(file)), Ok(_)) => self.commit(file),
            (_, result) => result.map(drop),
        };
        closed?;
        let head = &self.record.details.response;
        // A 416 only says that there was nothing left to fetch.
        if head.status() == Some(416) && self.session.args.continue_at.is_some() {
            return Ok(());
        }
        if head.status() == self.record.status {
            self.session.conditions.save_etag(head)?;
        }
        match self.session.args.fail_with_body && self.record.status >= Some(400) {
            true => Err(self.status_failure()),
            false => Ok(()),
        }
    }

    /// Waits for the stream's turn, and then for its reader to take what has arrived.
    async fn flush(&mut self, mut stream: Stream) -> Result<(), Failure> {
        let scheduler = &self.session.scheduler;
        scheduler
            .wait(None, || self.job.turn.has_come().then_some(()))
            .await?;
        let is_unwritten = !self.download.borrow().is_written;
        let mut flushed = Ok(());
        if is_unwritten && !self.heads.is_empty() {
            flushed = stream.write(&self.heads);
        }
        if flushed.is_ok() {
            let poll = || match stream.finish() {
                Poll::Ready(result) => Some(result),
                Poll::Pending => None,
            };
            flushed = scheduler
                .wait(deadline_after(self.session.args.max_time), poll)
                .await?;
        }
        flushed.map_err(|error| Failure::output(Error::Sink(error)))
    }

    fn commit(&self, file: FileOutput) -> Result<(), Failure> {
        let held = &self.download.borrow().held;
        // A file that is more or less than the body must not be resumed as if it were.
        let is_body = !self.shows_heads() && !held.is_elsewhere;
        let version = if is_body {
            held.version.clone()
        } else {
            Some(Version::default())
        };
        file.commit(version.as_ref())
            .map_err(|error| self.unwritable(&error))?;
        let modified = Conditions::last_modified(&self.record.details.response);
        if let Some((path, time)) = self.record.details.file.as_ref().zip(modified)
            && self.session.args.remote_time
            && let Err(error) = File::open(path).and_then(|file| file.set_modified(time))
        {
            self.session
                .notify(format_args!("cannot set the time of {path:?}: {error}"));
        }
        Ok(())
    }

    fn keep_part(&self, file: FileOutput, failure: Failure) -> Failure {
        let held = &self.download.borrow().held;
        let is_body = !self.shows_heads() && !held.is_elsewhere;
        // Only the start of the resource itself has a version other than the default.
        let version = held
            .version
            .as_ref()
            .filter(|&v| is_body && *v != Version::default());
        let is_resumable = version.is_some_and(|version| version.validator.is_some());
        let part = version.and_then(|version| file.keep_part(held.len, version, &self.url));
        match (part, failure) {
            (Some(part), Failure::Error { exit, line }) if is_resumable => {
                exit.explained(format!("{line}; -C - resumes from {part:?}"))
            }
            (_, failure) => failure,
        }
    }

    fn unwritable(&self, error: &io::Error) -> Failure {
        let path = self.record.details.file.as_deref();
        cannot_write(path.unwrap_or(Path::new("-")), "-o", error)
    }
}
