//! A reordering window (RFC 8985, section 6.2), so that a packet that arrives after its Listing is
//! not declared lost.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::wire::ShortId;

/// Bounds memory and the work for one datagram. Past it, the oldest is forgotten.
const MAX_AWAITED: usize = 512;

#[derive(Debug, Default)]
pub(crate) struct Reordering {
    /// Packets that were listed before they arrived, oldest first.
    awaited: VecDeque<Awaited>,
    /// So many of those have been declared lost.
    declared: usize,
    /// How long a packet may trail its Listing; zero until one has.
    window: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Awaited {
    position: u64,
    id: ShortId,
    listed: Instant,
}

impl Reordering {
    pub(crate) fn window(&self) -> Duration {
        self.window
    }

    pub(crate) fn on_missing(&mut self, now: Instant, position: u64, id: ShortId) {
        if self.awaited.len() == MAX_AWAITED {
            self.remove(0);
        }
        self.awaited.push_back(Awaited {
            position,
            id,
            listed: now,
        });
    }

    /// Takes a datagram from the network. One that trails its Listing by less than `soonest_repair`
    /// is the original.
    pub(crate) fn on_datagram(&mut self, now: Instant, id: ShortId, soonest_repair: Duration) {
        while self.declared > 0 && self.awaited[0].listed + soonest_repair <= now {
            self.remove(0);
        }
        if let Some(index) = self.awaited.iter().position(|packet| packet.id == id) {
            let lag = now.saturating_duration_since(self.awaited[index].listed);
            self.window = self.window.max(lag + lag / 4).min(soonest_repair);
            self.remove(index);
        }
    }

    /// When the next packet will have been missing for longer than reordering explains.
    pub(crate) fn due(&self) -> Option<Instant> {
        Some(self.awaited.get(self.declared)?.listed + self.window)
    }

    /// The length of the next run of packets that are now lost.
    pub(crate) fn poll_lost(&mut self, now: Instant) -> Option<u64> {
        let first = self.awaited.get(self.declared)?.position;
        let undeclared = self.awaited.range(self.declared..).zip(first..);
        let run = undeclared
            .take_while(|(next, position)| {
                next.position == *position && next.listed + self.window <= now
            })
            .count();
        if run == 0 {
            return None;
        }
        self.declared += run;
        self.window -= self.window / 64;
        Some(run as u64)
    }

    fn remove(&mut self, index: usize) {
        self.declared -= usize::from(index < self.declared);
        self.awaited.remove(index);
    }
}
