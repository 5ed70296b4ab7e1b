//! SEARCH, "Slow start Exit At Right CHokepoint": doubles the window until deliveries fall short
//! of what the round trip before led it to expect.

use std::time::{Duration, Instant};

use super::bins::{Bins, Totals, WINDOW_BINS};
use super::interface::{SlowStart, Step};
use crate::ExitReason;
use crate::delivery::Delivery;

/// The shortfall that marks the chokepoint, in versions 2.0 and 4.0.
const THRESHOLD_2: f64 = 0.35;
const THRESHOLD_4: f64 = 0.26;
/// Version 2.0 takes the window to have overshot for this many first round trips.
const OVERSHOOT_RTTS: u32 = 2;
/// Version 4.0 drains to the deliveries of this many bins, about one first round trip.
const DRAIN_BINS: f64 = 3.0;

#[derive(Clone, Copy, Debug)]
pub(super) enum Version {
    /// Expects twice what was delivered a round trip earlier.
    Two,
    /// Expects what was sent a round trip earlier.
    Four,
}

/// What to do at the chokepoint.
#[derive(Clone, Copy, Debug)]
pub(super) enum Action {
    LowerWindow,
    KeepWindow,
    Log,
}

#[derive(Debug)]
pub(super) struct Search {
    version: Version,
    action: Action,
    totals: Totals,
    bins: Option<Bins>,
    found: bool,
}

impl Search {
    pub(super) fn new(version: Version, action: Action) -> Self {
        Self {
            version,
            action,
            totals: Totals::default(),
            bins: None,
            found: false,
        }
    }

    /// Brings the bins up to `now`.
    fn advance(&mut self, now: Instant) {
        self.bins.take_if(|bins| bins.is_stale(now));
        if let Some(bins) = &mut self.bins {
            bins.advance(now, self.totals);
        }
    }

    fn is_choked(&self, rtt: Duration) -> Option<bool> {
        let bins = self.bins.as_ref()?;
        let Totals { acked, waited, .. } = bins.sum(0.0, WINDOW_BINS)?;
        let earlier = |rtt| bins.sum(bins.span(rtt), WINDOW_BINS);
        let (expected, threshold) = match self.version {
            // The paper shifts by the newest round trip. While a queue grows, that is longer than
            // any in the window, and hides the chokepoint for another second on a satellite path.
            Version::Two => {
                let mean = Duration::try_from_secs_f64(waited / acked).ok()?;
                (2.0 * earlier(mean)?.acked, THRESHOLD_2)
            }
            Version::Four => (earlier(rtt)?.sent, THRESHOLD_4),
        };
        Some(expected > 0.0 && (expected - acked) / expected >= threshold)
    }

    /// Never less than the path was seen to hold.
    fn lowered(&self, window: f64, min_rtt: Duration) -> Option<f64> {
        let bins = self.bins.as_ref()?;
        let delivered = |length| Some(bins.sum(0.0, length)?.acked);
        let lowered = match self.version {
            Version::Two => window - delivered(bins.span(OVERSHOOT_RTTS * min_rtt))?,
            Version::Four => delivered(DRAIN_BINS)?,
        };
        Some(lowered.max(delivered(bins.span(min_rtt))?).min(window))
    }
}

impl SlowStart for Search {
    fn on_sent(&mut self, now: Instant, packets: f64) {
        self.advance(now);
        self.totals.sent += packets;
    }

    fn on_acked(&mut self, delivery: &Delivery, window: f64) -> Step {
        let Delivery { now, rtt, .. } = *delivery;
        self.advance(now);
        // Deliveries that fall short for want of data say nothing of the path.
        if delivery.app_limited {
            self.bins = None;
        }
        self.bins
            .get_or_insert_with(|| Bins::new(now, rtt.latest, self.totals))
            .widen_for(rtt.latest);
        self.totals.acked += delivery.packets;
        self.totals.waited += delivery.packets * rtt.latest.as_secs_f64();
        self.found = self.found || self.is_choked(rtt.latest) == Some(true);
        let window = match self.action {
            Action::LowerWindow if self.found => self.lowered(window, rtt.min).unwrap_or(window),
            Action::KeepWindow if self.found => window,
            _ => return Step::Grow(delivery.packets),
        };
        Step::Exit {
            window,
            reason: ExitReason::Chokepoint,
        }
    }

    fn would_exit(&self) -> bool {
        self.found
    }
}
