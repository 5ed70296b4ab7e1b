//! Spreads packets over the round trip, in bursts small enough for a shallow queue.

use std::time::{Duration, Instant};

/// A burst lasts about one timer wake-up, which keeps system calls few on fast paths.
const BURST_TIME: Duration = Duration::from_millis(1);
/// A timer is seldom later than this.
const LATEST_WAKE_UP: Duration = Duration::from_millis(3);
/// The smallest burst, in packets.
const MIN_BURST: f64 = 2.0;
/// The largest burst, in packets: about what one segmentation-offload call carries.
const MAX_BURST: f64 = 48.0;

/// A token bucket, counted in packets, that waits for a whole burst once it is empty.
#[derive(Debug)]
pub(crate) struct Pacer {
    tokens: f64,
    filled_at: Option<Instant>,
    release_at: Option<Instant>,
}

impl Pacer {
    /// The first `initial` packets may leave at once.
    pub(crate) fn new(initial: f64) -> Self {
        Self {
            tokens: initial,
            filled_at: None,
            release_at: None,
        }
    }

    pub(crate) fn release_time(&self) -> Option<Instant> {
        self.release_at
    }

    /// Takes tokens for `packets` sent before any rate is known.
    pub(crate) fn on_unpaced(&mut self, packets: f64) {
        self.tokens = (self.tokens - packets).max(0.0);
    }

    /// Takes tokens for `packets` at `rate` packets a second. Returns how many more could have been
    /// sent since the last call, and now cannot.
    pub(crate) fn on_sent(&mut self, now: Instant, packets: f64, rate: f64) -> f64 {
        let burst = (rate * BURST_TIME.as_secs_f64()).clamp(MIN_BURST, MAX_BURST);
        let idle = self
            .filled_at
            .map_or(Duration::ZERO, |at| now.saturating_duration_since(at));
        // Room for a second burst lets a late wake-up catch up. A longer pause was the sender's own.
        let was_paced = self.release_at.is_some_and(|at| now <= at + LATEST_WAKE_UP);
        let bursts = if was_paced { 2.0 } else { 1.0 };
        let room = (bursts * burst).max(self.tokens);
        let earned = self.tokens + rate * idle.as_secs_f64();
        self.tokens = earned.min(room) - packets;
        // Probes bypass the pacer, and must not delay later packets by more than one burst.
        self.tokens = self.tokens.max(-burst);
        self.filled_at = Some(now);
        self.release_at = Duration::try_from_secs_f64((burst - self.tokens) / rate)
            .ok()
            .filter(|_| self.tokens < 0.5)
            .and_then(|wait| now.checked_add(wait));
        (earned - room).max(0.0)
    }
}
