//! The flow's share of what the gateway forwards over the near segment.

use std::time::{Duration, Instant};

/// The share is averaged over this many round trips.
const MEMORY_ROUNDS: f64 = 3.0;

#[derive(Debug, Default)]
pub(super) struct Neighbours {
    own: f64,
    others: f64,
    reported_at: Option<Instant>,
}

impl Neighbours {
    pub(super) fn on_report(&mut self, now: Instant, own: u64, others: u64, rtt: Duration) {
        let since = self.reported_at.replace(now).unwrap_or(now);
        let rounds = now.saturating_duration_since(since).div_duration_f64(rtt);
        let fade = (-rounds / MEMORY_ROUNDS).exp().max(0.0);
        self.own = self.own * fade + own as f64;
        self.others = self.others * fade + others as f64;
    }
}
