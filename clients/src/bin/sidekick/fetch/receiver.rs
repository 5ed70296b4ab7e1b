//! Decides from a response's head what reaches the output.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use sidekick::{Head, Sink};

use super::args::FetchArgs;
use super::output::Output;
use crate::failure::{Exit, Failure, to_stderr};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Disposition {
    /// The body is the answer.
    Keep,
    /// A redirect, whose body is dropped.
    Follow,
    /// A resumed download had nothing left to fetch.
    Complete,
    /// An error status, under `-f`.
    Fail,
    /// The server did not resume where it was asked to.
    WrongRange,
}

/// One output, shared by the responses along a chain of redirects.
#[derive(Clone)]
pub struct Receiver(Rc<RefCell<State>>);

struct State {
    /// `None` once it is finished.
    output: Option<Output>,
    offset: u64,
    show_head: bool,
    verbose: bool,
    follow: bool,
    fail: bool,
    /// On the latest response, with the time of its head.
    disposition: Option<(Disposition, Instant)>,
}

impl Receiver {
    pub fn new(output: Output, offset: u64, args: &FetchArgs) -> Self {
        Self(Rc::new(RefCell::new(State {
            output: Some(output),
            offset,
            show_head: args.include || args.head,
            verbose: args.verbose,
            follow: args.location,
            fail: args.fail,
            disposition: None,
        })))
    }

    pub fn offset(&self) -> u64 {
        self.0.borrow().offset
    }

    pub fn take_disposition(&self) -> Option<(Disposition, Instant)> {
        self.0.borrow_mut().disposition.take()
    }

    /// The output, unless it is finished.
    pub fn take_output(&self) -> Option<Output> {
        self.0.borrow_mut().output.take()
    }
}

impl State {
    fn classify(&self, head: &Head) -> Disposition {
        let range = head.get("content-range").unwrap_or_default();
        let offset = self.offset;
        match head.status().unwrap_or_default() {
            300..400 if self.follow && head.get("location").is_some() => Disposition::Follow,
            400.. if self.fail => Disposition::Fail,
            416 if offset > 0 && range == format!("bytes */{offset}").as_bytes() => {
                Disposition::Complete
            }
            _ if offset == 0 => Disposition::Keep,
            206 if range.starts_with(format!("bytes {offset}-").as_bytes()) => Disposition::Keep,
            200 if head.content_length() == Some(offset) => Disposition::Complete,
            _ => Disposition::WrongRange,
        }
    }

    fn is(&self, wanted: Disposition) -> bool {
        self.disposition
            .is_some_and(|(disposition, _)| disposition == wanted)
    }
}

impl Sink for Receiver {
    fn begin(&mut self, head: &Head) -> io::Result<()> {
        let state = &mut *self.0.borrow_mut();
        let (disposition, text) = (state.classify(head), head_text(head));
        state.disposition = Some((disposition, Instant::now()));
        if state.verbose {
            for line in text.split_inclusive(|&byte| byte == b'\n') {
                to_stderr(format_args!("< {}", printable(line.trim_ascii_end())));
            }
        }
        if let Some(output) = &mut state.output
            && state.show_head
        {
            output.write(&text)?;
        }
        match disposition {
            Disposition::Fail | Disposition::WrongRange => {
                Err(io::Error::other("the body is not wanted"))
            }
            _ => Ok(()),
        }
    }

    fn room(&mut self) -> usize {
        let output = &mut self.0.borrow_mut().output;
        output.as_mut().map_or(usize::MAX, Sink::room)
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        let state = &mut *self.0.borrow_mut();
        match (state.is(Disposition::Keep), &mut state.output) {
            (true, Some(output)) => output.write(data),
            _ => Ok(()),
        }
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        let state = &mut *self.0.borrow_mut();
        let (false, Some(output)) = (state.is(Disposition::Follow), &mut state.output) else {
            return Poll::Ready(Ok(()));
        };
        let result = std::task::ready!(output.finish());
        state.output = None;
        Poll::Ready(result)
    }
}

pub fn cannot_resume(status: u16) -> Failure {
    let cause =
        format!("the server did not resume the download, and answered with status {status}");
    Exit::Range.with(cause, "leave out -C to start again")
}

/// The head as curl writes it.
pub fn head_text(head: &Head) -> Vec<u8> {
    let mut text = format!("HTTP/3 {} \r\n", head.status().unwrap_or_default()).into_bytes();
    for (name, value) in head.fields().filter(|(name, _)| !name.starts_with(b":")) {
        text.extend(format!("{}: {}\r\n", printable(name), printable(value)).bytes());
    }
    text.extend(b"\r\n");
    text
}

/// A server's text, which must neither break a line nor steer the terminal.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for c in String::from_utf8_lossy(bytes).chars() {
        match c.is_control() && c != '\t' {
            true => text.extend(c.escape_default()),
            false => text.push(c),
        }
    }
    text
}
