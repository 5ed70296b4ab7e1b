//! The flow's share of what the gateway carries over the near segment.
//!
//! On a lossy link a neighbour's drops cannot be seen, but its rate can. The gateway's other traffic
//! need not share the bottleneck, so the share counts only while that is known to be full.

use std::time::{Duration, Instant};

/// Rates are averaged over this many round trips, and a report is out of date after as many.
const MEMORY_ROUNDS: f64 = 3.0;
/// A flow with more than this share has clearly more than all its neighbours together.
const OVER: f64 = 0.6;
/// With less than this, they have clearly more than it.
const UNDER: f64 = 1.0 - OVER;
/// Less than this share is no transfer's, however starved.
const NEGLIGIBLE: f64 = 0.02;
/// The bottleneck is full from this share of the best rate that all flows together have had.
const FULL: f64 = 0.85;
/// That best rate is forgotten over this many round trips.
const BEST_ROUNDS: f64 = 200.0;

/// How a flow's share compares with that of all its neighbours together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    /// It is about even, or the flow is alone, or the proxy has not said.
    #[default]
    Fair,
    Over,
    Under,
}

#[derive(Debug, Default)]
pub(super) struct Neighbours {
    /// Bytes and seconds, all fading alike.
    own: f64,
    others: f64,
    time: f64,
    /// Bytes a second.
    best_total: f64,
    reported_at: Option<Instant>,
    standing: Standing,
}

impl Neighbours {
    pub(super) fn on_report(&mut self, now: Instant, own: u64, others: u64, rtt: Duration) {
        let Some(before) = self.reported_at.replace(now) else {
            return;
        };
        let elapsed = now.saturating_duration_since(before).as_secs_f64();
        let rounds = elapsed / rtt.as_secs_f64().max(f64::EPSILON);
        let fade = (-rounds / MEMORY_ROUNDS).exp();
        self.own = self.own * fade + own as f64;
        self.others = self.others * fade + others as f64;
        self.time = self.time * fade + elapsed;
        if self.time >= rtt.as_secs_f64() {
            self.best_total = (self.best_total * (-rounds / BEST_ROUNDS).exp()).max(self.total());
        }
    }

    pub(super) fn on_round(&mut self, now: Instant, rtt: Duration) {
        let is_fresh = self
            .reported_at
            .is_some_and(|at| now < at + rtt.mul_f64(MEMORY_ROUNDS));
        let share = self.own / (self.own + self.others).max(1.0);
        self.standing = match share {
            _ if !is_fresh || share >= 1.0 - NEGLIGIBLE => Standing::Fair,
            ..UNDER => Standing::Under,
            OVER.. => Standing::Over,
            _ => Standing::Fair,
        };
    }

    pub(super) fn standing(&self) -> Standing {
        self.standing
    }

    /// Whether the flows together carry about as much as they ever have.
    pub(super) fn is_full(&self) -> bool {
        self.total() >= FULL * self.best_total
    }

    fn total(&self) -> f64 {
        (self.own + self.others) / self.time.max(f64::EPSILON)
    }
}
