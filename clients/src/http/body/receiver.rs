//! A body on its way from a stream to a sink.

use std::task::Poll;
use std::time::Instant;

use super::{Progress, Sink};
use crate::connection::{Connection, Error};

/// The buffer between streams and sinks: few writes, yet small enough to stay in the cache.
pub(crate) fn scratch_buffer() -> Box<[u8]> {
    vec![0; 256 << 10].into()
}

pub(crate) struct BodyReceiver {
    sink: Box<dyn Sink>,
    expected: Option<u64>,
    received: u64,
    ended: bool,
}

impl BodyReceiver {
    pub fn new(sink: Box<dyn Sink>, expected: Option<u64>) -> Self {
        Self {
            sink,
            expected,
            received: 0,
            ended: false,
        }
    }

    pub fn handle_end(&mut self) {
        self.ended = true;
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Moves what has arrived into the sink. The end of the stream shows only in the events that
    /// follow the last read.
    pub fn advance(
        &mut self,
        now: Instant,
        connection: &mut Connection,
        stream: u64,
        scratch: &mut [u8],
    ) -> Result<Progress, Error> {
        if self.ended {
            return self.finish();
        }
        loop {
            let room = self.sink.room().min(scratch.len());
            if room == 0 {
                return Ok(Progress::Pending);
            }
            let Some(len) = connection.quic.read_body(stream, &mut scratch[..room])? else {
                return Ok(Progress::Blocked);
            };
            self.received += len as u64;
            if self.received > self.expected.unwrap_or(u64::MAX) {
                let cause = "the body is longer than its content-length";
                return Err(Error::protocol(cause));
            }
            self.sink.write(&scratch[..len]).map_err(Error::Sink)?;
            connection.on_body_read(now, len as u64);
        }
    }

    pub fn sink(&mut self) -> &mut dyn Sink {
        &mut self.sink
    }

    /// The error to report if the body ends here, when its length is known.
    pub fn shortfall(&self) -> Option<Error> {
        let expected = self.expected.filter(|&expected| self.received < expected)?;
        Some(Error::Truncated {
            received: self.received,
            expected,
        })
    }

    fn finish(&mut self) -> Result<Progress, Error> {
        if let Some(error) = self.shortfall() {
            return Err(error);
        }
        match self.sink.finish() {
            Poll::Ready(result) => result.map(|()| Progress::Done).map_err(Error::Sink),
            Poll::Pending => Ok(Progress::Pending),
        }
    }
}
