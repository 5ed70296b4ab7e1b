//! Whether a write to a stream is worth trying.
//!
//! quiche sends DATA_BLOCKED (RFC 9000, section 4.1) for every write that flow control refuses. Its
//! ACK would prompt the next write, and that loop would last for as long as the receiver pauses.

use crate::connection::{Connection, Error};

/// The capacity that a stream had when it last refused a write.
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
