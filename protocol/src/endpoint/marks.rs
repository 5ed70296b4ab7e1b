//! Passes on the CE marks that the near queue puts on datagrams which the base protocol never counts.
//!
//! Those are repair symbols and spare copies of a repair. Each such mark moves to the next packet
//! that arrives as ECT. The sum of the counts is then unchanged, so they stay valid (RFC 9000,
//! section 13.4.2.1).

use std::collections::VecDeque;
use std::time::Instant;

use super::path::Path;
use crate::Ecn;

/// Late packets remembered. The second copy of a repair follows the first within a few others.
const RECENT_REPAIRS: usize = 32;

#[derive(Debug, Default)]
pub(super) struct PendingCeMarks {
    waiting: u8,
    /// The marks expire a round trip after the newest, when the queue may have drained.
    expiry: Option<Instant>,
    /// Late packets that arrived as ECT. One that arrived as CE is left out, since its copies may
    /// carry the same mark.
    repairs: VecDeque<u32>,
}

impl PendingCeMarks {
    pub(super) fn add(&mut self, now: Instant, path: &Path) {
        self.expire(now);
        self.waiting = self.waiting.saturating_add(1);
        self.expiry = Some(now + path.smoothed_rtt());
    }

    /// Takes a duplicate that is marked CE. Each repair counts once, however often it is replayed.
    pub(super) fn on_marked_duplicate(&mut self, now: Instant, id: u32, path: &Path) {
        if let Some(index) = self.repairs.iter().position(|&repair| repair == id) {
            self.repairs.remove(index);
            self.add(now, path);
        }
    }

    /// Notes a packet that came as ECT after one with a higher number.
    pub(super) fn on_late(&mut self, id: u32) {
        self.repairs.truncate(RECENT_REPAIRS - 1);
        self.repairs.push_front(id);
    }

    /// The codepoint to count for a packet that came as `ect`.
    pub(super) fn apply(&mut self, now: Instant, ect: Ecn) -> Ecn {
        self.expire(now);
        if self.waiting == 0 {
            return ect;
        }
        self.waiting -= 1;
        Ecn::Ce
    }

    fn expire(&mut self, now: Instant) {
        if self.expiry.take_if(|expiry| *expiry < now).is_some() {
            self.waiting = 0;
        }
    }
}
