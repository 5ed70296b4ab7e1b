//! Numbers, seals and sends a session's messages.

use crate::auth::SessionKey;
use crate::wire::{Header, Kind};

pub(super) struct Outbox<'a, F> {
    pub(super) session: u32,
    pub(super) key: &'a SessionKey,
    pub(super) sequence: &'a mut u32,
    pub(super) buffer: &'a mut Vec<u8>,
    pub(super) send: &'a mut F,
}

impl<F: FnMut(&[u8])> Outbox<'_, F> {
    /// Sends a message whose body `write` appends, and returns its length.
    pub(super) fn message(
        &mut self,
        kind: Kind,
        epoch: u8,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        *self.sequence = self.sequence.wrapping_add(1);
        let header = Header {
            kind,
            epoch,
            session: self.session,
            sequence: *self.sequence,
        };
        header.begin(self.buffer);
        write(self.buffer);
        self.key.seal(self.buffer);
        (self.send)(self.buffer);
        self.buffer.len()
    }
}
