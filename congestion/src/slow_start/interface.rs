//! What a controller asks of a slow start.

use std::fmt::Debug;
use std::time::Instant;

use crate::ExitReason;
use crate::delivery::Delivery;

/// Pacing must not hold back a window that doubles within the round trip.
pub(super) const DOUBLING_PACING_GAIN: f64 = 2.0;

pub(crate) trait SlowStart: Debug + Send + Sync {
    /// Takes an end-to-end acknowledgment, which finds the window at `window` packets.
    fn on_acked(&mut self, delivery: &Delivery, window: f64) -> Step;

    fn on_sent(&mut self, _now: Instant, _packets: f64) {}

    /// Windows a round trip to pace at.
    fn pacing_gain(&self) -> f64 {
        DOUBLING_PACING_GAIN
    }

    /// Whether it stops growing at the path's capacity with no loss to tell it so.
    fn bounds_itself(&self) -> bool {
        false
    }

    /// Packets a second that the bottleneck carries, if it has measured that by the time of a loss.
    fn capacity(&self, _has_queue: bool) -> Option<f64> {
        None
    }

    /// Whether it has found the chokepoint, and goes on only because it was told just to log that.
    fn would_exit(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// Add this many packets to the window.
    Grow(f64),
    /// Hand over to congestion avoidance, once the window has drained to this.
    Exit { window: f64, reason: ExitReason },
}
