//! Delayed ACKs (RFC 9000, section 13.2) for the outer connection during a bulk transfer.
//!
//! quiche acknowledges every packet at once. In a tunnel that includes the inner ACKs, which would
//! double the number of packets.

use std::time::{Duration, Instant};

use crate::tunnel::options::MAX_PACKET;

/// A packet of at least this size is worth sending at once, and is a sign of a bulk transfer.
pub(super) const LARGE_PACKET: usize = MAX_PACKET / 2;

/// The longest hold: a tenth of the round trip, and well under the `max_ack_delay` announced.
const RTT_PARTS: u32 = 10;
const MAX_HOLD: Duration = Duration::from_millis(4);

/// Packets that one ACK covers at most, which keeps a fast sender's window moving.
const MAX_UNACKED: u8 = 8;

#[derive(Default)]
pub(super) struct AckDelay {
    /// When a large packet last went either way. Light traffic is never held.
    bulk_at: Option<Instant>,
    until: Option<Instant>,
    unacked: u8,
}

impl AckDelay {
    pub fn on_received(&mut self, now: Instant, len: usize, rtt: Duration) {
        self.note(now, len);
        self.unacked = self.unacked.saturating_add(1);
        if self.unacked >= MAX_UNACKED {
            self.until = None;
        } else if self.unacked == 1 && self.bulk_at.is_some_and(|at| now <= at + rtt) {
            self.until = Some(now + MAX_HOLD.min(rtt / RTT_PARTS));
        }
    }

    /// Ends a hold, since a CE mark has to be reported at once.
    pub fn on_congestion(&mut self) {
        self.until = None;
    }

    /// The connection was asked for a packet, and gave one of `len` bytes or none.
    pub fn on_polled(&mut self, now: Instant, len: Option<usize>) {
        self.note(now, len.unwrap_or(0));
        (self.until, self.unacked) = (None, 0);
    }

    /// Until when small packets wait.
    pub fn holds_until(&self, now: Instant) -> Option<Instant> {
        self.until.filter(|&until| now < until)
    }

    fn note(&mut self, now: Instant, len: usize) {
        if len >= LARGE_PACKET {
            self.bulk_at = Some(now);
        }
    }
}
