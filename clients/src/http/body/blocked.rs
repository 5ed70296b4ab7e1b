//! Whether a write to a stream is worth trying.
//!
//! quiche answers every write that flow control turns down with a BLOCKED frame. Its ACK would
//! prompt the next write, and the two ends would trade packets for as long as the receiver pauses.

use crate::connection::{Connection, Error};

/// Remembers how much a stream could take when it last turned a write down.
#[derive(Default)]
pub(crate) struct BlockedWrite {
    capacity: Option<usize>,
}

impl BlockedWrite {
    /// Fails if the peer has stopped the stream.
    pub fn may_retry(&mut self, connection: &mut Connection, stream: u64) -> Result<bool, Error> {
        let capacity = connection.quic.capacity(stream)?;
        self.capacity.take_if(|&mut refused| refused != capacity);
        Ok(self.capacity.is_none())
    }

    pub fn on_blocked(&mut self, connection: &mut Connection, stream: u64) {
        self.capacity = connection.quic.capacity(stream).ok();
    }
}
