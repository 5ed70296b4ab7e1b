//! Numbers, seals, counts and sends what a session has for its endpoint.

use std::time::Instant;

use super::meter::Meters;
use crate::Ecn;
use crate::auth::SessionKey;
use crate::wire::{Header, Kind};

/// What a session keeps from one message to the next.
#[derive(Debug)]
pub(super) struct Channel {
    pub(super) session: u32,
    pub(super) key: SessionKey,
    sequence: u32,
    /// Only if the endpoint has asked to hear of other traffic.
    pub(super) meters: Option<Box<Meters>>,
}

/// A [`Channel`] with the means to send.
pub(super) struct Outbox<'a, F> {
    pub(super) now: Instant,
    channel: &'a mut Channel,
    pub(super) buffer: &'a mut Vec<u8>,
    send: &'a mut F,
}

impl Channel {
    pub(super) fn new(session: u32, key: SessionKey, meters: Option<Meters>) -> Self {
        Self {
            session,
            key,
            sequence: 0,
            meters: meters.map(Box::new),
        }
    }

    pub(super) fn outbox<'a, F>(
        &'a mut self,
        now: Instant,
        buffer: &'a mut Vec<u8>,
        send: &'a mut F,
    ) -> Outbox<'a, F> {
        Outbox {
            now,
            channel: self,
            buffer,
            send,
        }
    }

    /// The number that the next message will have.
    pub(super) fn next_sequence(&self) -> u32 {
        self.sequence.wrapping_add(1)
    }

    #[inline]
    pub(super) fn count_from_endpoint(&mut self, payload: &[u8]) {
        if let Some(meters) = &mut self.meters {
            meters.from_endpoint.count(payload);
        }
    }

    #[inline]
    pub(super) fn count_to_endpoint(&mut self, payload: &[u8]) {
        if let Some(meters) = &mut self.meters {
            meters.to_endpoint.count(payload);
        }
    }
}

impl<F: FnMut(&[u8], Ecn)> Outbox<'_, F> {
    /// Sends a message whose body `write` appends, and returns its length.
    pub(super) fn message(
        &mut self,
        kind: Kind,
        epoch: u8,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        self.message_with_ecn(kind, epoch, Ecn::NotEct, write)
    }

    pub(super) fn message_with_ecn(
        &mut self,
        kind: Kind,
        epoch: u8,
        ecn: Ecn,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        let channel = &mut *self.channel;
        channel.sequence = channel.next_sequence();
        let header = Header::new(kind, epoch, channel.session, channel.sequence);
        let meters = channel.meters.as_mut();
        let usage = meters.and_then(|meters| meters.poll_usage(self.now, kind));
        header.begin_with(usage, self.buffer);
        write(self.buffer);
        channel.key.seal(self.buffer);
        self.send_buffer(ecn);
        self.buffer.len()
    }

    /// Sends the buffer as it is.
    pub(super) fn send_buffer(&mut self, ecn: Ecn) {
        self.channel.count_to_endpoint(self.buffer);
        (self.send)(self.buffer, ecn);
    }
}
