//! One URL's output, and what it holds of which version, across requests and retries.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use sidekick::{Head, Sink};

use super::decoder::{self, Decoder};
use super::meter::Meter;
use super::output::{Output, Version};
use crate::failure::{Exit, Failure};

/// How much of an unwanted body is read, so that its connection can be used again.
const MAX_UNWANTED: usize = 64 << 10;

pub struct Download {
    /// `None` until `-J` has a name for it.
    pub output: Option<Output>,
    pub held: Held,
    /// Whether this run has written to the output.
    pub is_written: bool,
    /// The head of the current response, until it is taken.
    head: Option<Head>,
    flow: Flow,
    /// Why the body was refused.
    failure: Option<Failure>,
    meter: Rc<Meter>,
}

/// The start of the body, which a request need not ask for again.
#[derive(Default)]
pub struct Held {
    pub len: u64,
    /// `None` for bytes that another program left.
    pub version: Option<Version>,
    /// Whether the user has that start elsewhere, so that the output is only to get the rest.
    pub is_elsewhere: bool,
}

/// What a request asks for.
#[derive(Clone, PartialEq, Eq)]
pub enum Wanted {
    Whole,
    /// What follows the held bytes, if the validator still applies.
    Rest {
        validator: Option<String>,
    },
}

/// Where the current response's body goes.
enum Flow {
    /// Nowhere yet, and so it is not read.
    Undecided,
    Kept {
        /// Bytes at its start that the output has already.
        skip: u64,
        decoder: Option<Decoder>,
    },
    Unwanted(Vec<u8>),
}

/// Passes one response to the download.
pub struct Receiver(Rc<RefCell<Download>>);

impl Download {
    pub fn new(meter: Rc<Meter>) -> Self {
        Self {
            output: None,
            held: Held::default(),
            is_written: false,
            head: None,
            flow: Flow::Undecided,
            failure: None,
            meter,
        }
    }

    /// `None` if no request can complete the output.
    pub fn wanted(&self) -> Option<Wanted> {
        match &self.held.version {
            _ if self.held.len == 0 => Some(Wanted::Whole),
            None => Some(Wanted::Rest { validator: None }),
            Some(version) if version.validator.is_some() => Some(Wanted::Rest {
                validator: version.validator.clone(),
            }),
            Some(_) => self.can_start_again().then_some(Wanted::Whole),
        }
    }

    /// Whether the held bytes can be given up for a whole body.
    pub fn can_start_again(&self) -> bool {
        !self.held.is_elsewhere && (self.held.len == 0 || !self.is_stream())
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.output, Some(Output::Stream(_)))
    }

    pub fn take_head(&mut self) -> Option<Head> {
        self.head.take()
    }

    /// Empties the output for a body of `version`, as far as it can be emptied.
    pub fn start(&mut self, version: Version, writes_to_part: bool) -> io::Result<()> {
        if let Some(Output::File(file)) = &mut self.output {
            if self.held.len > 0 || self.is_written {
                file.rewind()?;
            }
            if writes_to_part {
                file.write_to_part(&version)?;
            }
        }
        self.held = Held {
            version: Some(version),
            ..Held::default()
        };
        self.is_written = true;
        Ok(())
    }

    /// Takes bytes that another program left for the start of `version`.
    pub fn adopt(&mut self, version: Version) -> io::Result<()> {
        if let Some(Output::File(file)) = &self.output {
            file.note(&version)?;
        }
        self.held.version = Some(version);
        Ok(())
    }

    pub fn keep_body(&mut self, skip: u64, decoder: Option<Decoder>) {
        self.is_written = true;
        self.flow = Flow::Kept { skip, decoder };
    }

    pub fn drop_body(&mut self) {
        self.flow = Flow::Unwanted(Vec::new());
    }

    /// The start of a body that was dropped.
    pub fn take_unwanted(&mut self) -> Vec<u8> {
        match &mut self.flow {
            Flow::Unwanted(body) => std::mem::take(body),
            _ => Vec::new(),
        }
    }

    /// Why the body was refused, if it was.
    pub fn take_failure(&mut self) -> Option<Failure> {
        self.failure.take()
    }

    /// The kept body has arrived whole.
    pub fn end_body(&mut self) -> Result<(), Failure> {
        match std::mem::replace(&mut self.flow, Flow::Undecided) {
            Flow::Kept { skip: 1.., .. } => Err(wrong_length("shorter")),
            Flow::Kept { decoder, .. } => decoder.map_or(Ok(()), Decoder::finish),
            _ => Ok(()),
        }
    }

    /// Writes what is no part of the body.
    pub fn write_text(&mut self, text: &[u8]) -> io::Result<()> {
        match &mut self.output {
            Some(output) if !text.is_empty() => output.write(text),
            _ => Ok(()),
        }
    }

    fn write_body(&mut self, data: &[u8]) -> io::Result<()> {
        let (Flow::Kept { skip, decoder }, Some(output)) = (&mut self.flow, &mut self.output)
        else {
            return Ok(());
        };
        self.meter.on_received(data.len());
        let skipped = (*skip).min(data.len() as u64);
        *skip -= skipped;
        let data = &data[skipped as usize..];
        let mut refuse = |failure| {
            self.failure = Some(failure);
            io::Error::other("the body is refused")
        };
        let len = self.held.len + data.len() as u64;
        let size = self.held.version.as_ref().and_then(|version| version.size);
        if size.is_some_and(|size| len > size) {
            return Err(refuse(wrong_length("longer")));
        }
        let written = match decoder {
            Some(decoder) => {
                (decoder.decode(data).map_err(refuse)).and_then(|decoded| output.write(&decoded))
            }
            None => output.write(data),
        };
        self.held.len = len;
        // Some unknown part of the data may have been written.
        written.inspect_err(|_| self.held.version = Some(Version::default()))
    }
}

impl Receiver {
    pub fn new(download: &Rc<RefCell<Download>>) -> Self {
        let mut state = download.borrow_mut();
        (state.head, state.flow, state.failure) = (None, Flow::Undecided, None);
        Self(download.clone())
    }
}

impl Sink for Receiver {
    fn begin(&mut self, head: &Head) -> io::Result<()> {
        self.0.borrow_mut().head = Some(head.clone());
        Ok(())
    }

    fn room(&mut self) -> usize {
        let download = &mut *self.0.borrow_mut();
        let most = match &download.flow {
            Flow::Undecided => return 0,
            Flow::Unwanted(_) => return usize::MAX,
            Flow::Kept { decoder: None, .. } => usize::MAX,
            Flow::Kept { .. } => decoder::MAX_INPUT,
        };
        let room = download.output.as_mut().map_or(most, Output::room);
        room.min(most).min(download.meter.allowance())
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        let download = &mut *self.0.borrow_mut();
        match &mut download.flow {
            Flow::Unwanted(body) if body.len() + data.len() > MAX_UNWANTED => {
                Err(io::Error::other("the body is not wanted"))
            }
            Flow::Unwanted(body) => {
                body.extend(data);
                Ok(())
            }
            _ => download.write_body(data),
        }
    }
}

fn wrong_length(how: &str) -> Failure {
    let cause = format!("the body is {how} than the server has said");
    Exit::Range.with(cause, "try again without -C")
}
