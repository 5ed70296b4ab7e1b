//! Finds out whether the sender ignores the losses that it is shown, as BBR does.
//!
//! Such a sender fills the link unaided. Repair symbols then only take its place, and held gaps
//! make it overestimate the rate. After a cut, a loss-based sender needs many round trips to regain
//! its window, so one that keeps being back sooner has not cut.

use std::time::{Duration, Instant};

/// A slow start's overshoot can outlast four cuts.
const IGNORED_CUTS: u32 = 5;
/// A window this near the last one has been regained.
const REGAINED: f64 = 0.8;

#[derive(Debug, Default)]
pub(super) struct Response {
    last: Option<Shown>,
    ignored: u32,
}

#[derive(Clone, Copy, Debug)]
struct Shown {
    at: Instant,
    window: f64,
}

impl Response {
    /// Notes that congestion was shown at this `window`, in packets. Says whether the sender has
    /// now ignored too many in a row.
    pub(super) fn on_shown(&mut self, now: Instant, window: f64, rtt: Duration) -> bool {
        if self.last.is_some_and(|last| now < last.at + rtt) {
            return false;
        }
        let is_ignored = self.last.is_some_and(|last| {
            let elapsed = now.saturating_duration_since(last.at).as_secs_f64();
            window >= REGAINED * last.window && 2.0 * elapsed < recovery(last.window, rtt)
        });
        self.ignored = if is_ignored { self.ignored + 1 } else { 0 };
        self.last = Some(Shown { at: now, window });
        let has_ignored = self.ignored == IGNORED_CUTS;
        if has_ignored {
            *self = Self::default();
        }
        has_ignored
    }
}

/// The seconds that the quicker of Reno and CUBIC takes to regain `window` (RFC 9438, section 4.2).
fn recovery(window: f64, rtt: Duration) -> f64 {
    (0.3 * window * rtt.as_secs_f64()).min((0.3 * window / 0.4).cbrt())
}
