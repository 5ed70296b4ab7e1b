//! CoDel (RFC 8289) for one flow's queue, with times that follow the tunnel's round trip.

use std::time::{Duration, Instant};

/// A loss-based sender needs a queue of about half its round trip to keep the link full after a
/// cut. Other flows do not wait behind it, so the target can be that large. The inner round trip is
/// unknown and longer than the tunnel's, which the least target allows for.
const MIN_TARGET: Duration = Duration::from_millis(40);
const TARGET_SHARE: f64 = 0.5;
/// The interval covers the inner round trip, and a repair besides.
const TARGETS_IN_INTERVAL: u32 = 5;
/// Signals that resume within this many intervals start near their last rate (section 5.5).
const RESUME_INTERVALS: u32 = 4;

#[derive(Default)]
pub(super) struct Codel {
    /// When the next signal is due, while the delay stays above the target.
    due: Option<Instant>,
    /// Signals in this episode, and the time of the last.
    count: u32,
    signalled_at: Option<Instant>,
}

impl Codel {
    /// Whether to drop or mark the payload at the head, which has waited for `sojourn`.
    pub fn signals(&mut self, now: Instant, sojourn: Duration, rtt: Duration) -> bool {
        let target = rtt.mul_f64(TARGET_SHARE).max(MIN_TARGET);
        let interval = TARGETS_IN_INTERVAL * target;
        if sojourn < target {
            self.due = None;
            return false;
        }
        let Some(due) = self.due else {
            let is_recent = |at| now < at + RESUME_INTERVALS * interval;
            self.count = match self.signalled_at {
                Some(at) if is_recent(at) => self.count.saturating_sub(2),
                _ => 0,
            };
            self.due = Some(now + interval);
            return false;
        };
        if now < due {
            return false;
        }
        self.count = self.count.saturating_add(1);
        self.signalled_at = Some(now);
        // After an outage the signals that fell due meanwhile are not made up.
        self.due = Some(now + interval.div_f64(f64::from(self.count).sqrt()));
        true
    }
}
