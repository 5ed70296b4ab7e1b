//! A body on its way from a source to a stream.

use std::io;

use bytes::{Buf, Bytes};

use super::{BlockedWrite, Chunk, Progress, Source};
use crate::connection::{Connection, Controller, Error, MAX_WINDOW};

/// How much to read at once: about one segmentation-offload batch.
const CHUNK: usize = 64 << 10;

/// Congestion windows that the send buffer may hold: one in flight, two acknowledged behind a packet
/// that was lost twice, and one unsent, so that the sender never looks application-limited.
const WINDOWS_HELD: u64 = 4;

/// What a connection may hold however small its window, and however busy the endpoint.
const MIN_HELD: u64 = 256 << 10;

/// What is read ahead of the packets: a few batches, which are still in the cache when they leave.
const READ_AHEAD: u64 = 256 << 10;

/// Once an endpoint's send buffers total this much, each connection falls back to the minimum.
const MAX_HELD_BY_ENDPOINT: u64 = 512 << 20;

pub(crate) struct BodySender {
    source: Box<dyn Source>,
    /// Read, but not yet taken by the stream.
    chunk: Bytes,
    /// The bytes that remain in the source, if its size is known.
    unread: Option<u64>,
    blocked: BlockedWrite,
}

impl BodySender {
    pub fn new(source: Box<dyn Source>) -> Self {
        Self {
            unread: source.size(),
            source,
            chunk: Bytes::new(),
            blocked: BlockedWrite::default(),
        }
    }

    /// Feeds the stream as much as it takes and the send buffer may hold.
    pub fn advance(&mut self, connection: &mut Connection, stream: u64) -> Result<Progress, Error> {
        if !self.blocked.may_retry(connection, stream)? {
            return Ok(Progress::Blocked);
        }
        let limit = send_buffer_limit(connection);
        let read_ahead = read_ahead(connection);
        while connection.quic.account().connection.get() < limit {
            if connection.quic.unsent() >= read_ahead {
                connection.refill_in.get_or_insert(READ_AHEAD / 2);
                break;
            }
            if self.chunk.is_empty() && !self.refill().map_err(Error::Source)? {
                return Ok(Progress::Pending);
            }
            let last = self.unread == Some(0);
            let chunk = self.chunk.clone();
            let Some(len) = connection.quic.send_body(stream, chunk, last)? else {
                self.blocked.on_blocked(connection, stream);
                break;
            };
            connection.sent += len as u64;
            self.chunk.advance(len);
            match (self.chunk.is_empty(), last) {
                (true, true) => return Ok(Progress::Done),
                (true, false) => {}
                (false, _) => break,
            }
        }
        Ok(Progress::Blocked)
    }

    /// Returns `false` if the source is not ready.
    fn refill(&mut self) -> io::Result<bool> {
        let unread = usize::try_from(self.unread.unwrap_or(u64::MAX)).unwrap_or(usize::MAX);
        if unread == 0 {
            return Ok(true);
        }
        match self.source.read(unread.min(CHUNK))? {
            Chunk::Data(mut chunk) if !chunk.is_empty() => {
                chunk.truncate(unread);
                self.unread = self.unread.map(|unread| unread - chunk.len() as u64);
                self.chunk = chunk;
            }
            Chunk::Data(_) | Chunk::Pending => return Ok(false),
            Chunk::End if self.unread.is_none() => self.unread = Some(0),
            Chunk::End => {
                let cause = format!("it ended {unread} bytes short of its size");
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause));
            }
        }
        Ok(true)
    }
}

fn send_buffer_limit(connection: &Connection) -> u64 {
    if connection.quic.account().endpoint.get() >= MAX_HELD_BY_ENDPOINT {
        return MIN_HELD;
    }
    let cwnd = connection.quic.congestion_window();
    let windows = cwnd.saturating_mul(WINDOWS_HELD);
    windows.saturating_add(MIN_HELD).min(MAX_WINDOW)
}

/// The stacks' own controllers count as application-limited with less than a window unsent.
fn read_ahead(connection: &Connection) -> u64 {
    match connection.controller {
        Controller::Own(_) => READ_AHEAD,
        _ => READ_AHEAD.saturating_add(connection.quic.congestion_window()),
    }
}
