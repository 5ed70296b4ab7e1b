//! Keeps a packet that a Listing merely overtook from counting as lost.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::wire::ShortId;

/// Bounds memory and the work for one datagram. Past it, the oldest is forgotten.
const MAX_SUSPECTS: usize = 512;

#[derive(Debug, Default)]
pub(super) struct Reordering {
    /// Packets that were listed before they arrived, oldest first.
    suspects: VecDeque<Suspect>,
    /// So many of those have been declared lost.
    declared: usize,
    /// How long a packet may trail its Listing; zero until one has.
    window: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Suspect {
    position: u64,
    id: ShortId,
    listed: Instant,
}

impl Reordering {
    pub(super) fn window(&self) -> Duration {
        self.window
    }

    pub(super) fn on_missing(&mut self, now: Instant, position: u64, id: ShortId) {
        if self.suspects.len() == MAX_SUSPECTS {
            self.remove(0);
        }
        self.suspects.push_back(Suspect {
            position,
            id,
            listed: now,
        });
    }

    /// Takes a datagram from the network. One that trails its Listing by less than `soonest_repair`
    /// is the original.
    pub(super) fn on_datagram(&mut self, now: Instant, id: ShortId, soonest_repair: Duration) {
        while self.declared > 0 && self.suspects[0].listed + soonest_repair <= now {
            self.remove(0);
        }
        if let Some(index) = self.suspects.iter().position(|suspect| suspect.id == id) {
            let lag = now.saturating_duration_since(self.suspects[index].listed);
            self.window = self.window.max(lag + lag / 4).min(soonest_repair);
            self.remove(index);
        }
    }

    /// When the next packet will have been missing for longer than reordering explains.
    pub(super) fn due(&self) -> Option<Instant> {
        Some(self.suspects.get(self.declared)?.listed + self.window)
    }

    /// The length of the next run of packets that are now lost.
    pub(super) fn poll_lost(&mut self, now: Instant) -> Option<u64> {
        let first = self.suspects.get(self.declared)?.position;
        let run = (self.suspects.iter().skip(self.declared).zip(first..))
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
        self.suspects.remove(index);
    }
}
