//! Detects a sender that does not reduce its window on loss, such as BBR.
//!
//! Such a sender fills the link unaided. Repair symbols then only displace its data, and held gaps
//! make it overestimate the rate. A loss-based sender needs many round trips to regain its window
//! after a reduction, so one that repeatedly regains it sooner has not reduced it.

use std::time::{Duration, Instant};

/// Signals ignored in a row. After slow start's overshoot, four reductions may show no effect.
const IGNORED_CUTS: u32 = 5;
/// A window of at least this share of the previous one counts as regained.
const REGAINED: f64 = 0.8;

#[derive(Debug, Default)]
pub(super) struct BackoffDetector {
    last: Option<Signal>,
    ignored: u32,
}

#[derive(Clone, Copy, Debug)]
struct Signal {
    at: Instant,
    window: f64,
}

impl BackoffDetector {
    /// Notes a loss revealed to the sender at this `window`, in packets. Returns whether it has now
    /// ignored too many in a row.
    pub(super) fn on_congestion_signal(
        &mut self,
        now: Instant,
        window: f64,
        rtt: Duration,
    ) -> bool {
        if self.last.is_some_and(|last| now < last.at + rtt) {
            return false;
        }
        let is_ignored = self.last.is_some_and(|last| {
            let elapsed = now.saturating_duration_since(last.at).as_secs_f64();
            window >= REGAINED * last.window && 2.0 * elapsed < recovery_seconds(last.window, rtt)
        });
        self.ignored = if is_ignored { self.ignored + 1 } else { 0 };
        self.last = Some(Signal { at: now, window });
        let has_ignored = self.ignored == IGNORED_CUTS;
        if has_ignored {
            *self = Self::default();
        }
        has_ignored
    }
}

/// The seconds that the quicker of Reno and CUBIC takes to regain `window` (RFC 9438, section 4.2).
fn recovery_seconds(window: f64, rtt: Duration) -> f64 {
    (0.3 * window * rtt.as_secs_f64()).min((0.3 * window / 0.4).cbrt())
}
