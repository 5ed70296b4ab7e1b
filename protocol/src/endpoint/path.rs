//! The round-trip times from which every timer of an endpoint is derived.

use std::time::Duration;

/// What a busy host may add to any one round trip.
const GRANULARITY: Duration = Duration::from_millis(1);
/// Stands in for the whole path's round trip while the application has not given it.
const ASSUMED_FAR_RTT: Duration = Duration::from_millis(50);
/// A stall of the host or a Wi-Fi scan can last this long without the proxy being gone.
const MIN_PATIENCE: Duration = Duration::from_millis(50);
/// A proxy sets the near round trip by when it answers. Whatever that is, a held gap has to be
/// revealed well before the connection times out.
const MAX_PATIENCE: Duration = Duration::from_secs(5);
/// Keeps a wild estimate from overflowing a deadline.
const MAX_RTT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Path {
    near: Option<Estimate>,
    /// Smoothed and smallest.
    whole: Option<(Duration, Duration)>,
}

/// As in RFC 9002, section 5.3.
#[derive(Clone, Copy, Debug)]
struct Estimate {
    latest: Duration,
    smoothed: Duration,
    variation: Duration,
    min: Duration,
}

impl Path {
    pub(super) fn on_near_sample(&mut self, latest: Duration) {
        let latest = latest.min(MAX_RTT);
        self.near = Some(match self.near {
            None => Estimate {
                latest,
                smoothed: latest,
                variation: latest / 8,
                min: latest,
            },
            Some(Estimate {
                smoothed,
                variation,
                min,
                ..
            }) => Estimate {
                min: min.min(latest),
                latest,
                smoothed: (7 * smoothed + latest) / 8,
                variation: (3 * variation + smoothed.abs_diff(latest)) / 4,
            },
        });
    }

    pub(super) fn forget_near(&mut self) {
        self.near = None;
    }

    pub(super) fn set_whole(&mut self, smoothed: Duration, min: Duration) {
        self.whole = Some((smoothed.min(MAX_RTT), min.min(MAX_RTT)));
    }

    pub(super) fn measured_near(&self) -> Option<Duration> {
        self.near.map(|near| near.smoothed)
    }

    /// The smoothed round trip to the proxy.
    pub(super) fn near(&self) -> Duration {
        self.measured_near().unwrap_or_default()
    }

    /// The same without queues.
    pub(super) fn near_min(&self) -> Duration {
        self.near.map_or(Duration::ZERO, |near| near.min)
    }

    /// The smoothed round trip to the proxy, less the time spent in a standing `queue`.
    pub(super) fn near_without(&self, queue: Duration) -> Duration {
        self.near().saturating_sub(queue).max(self.near_min())
    }

    /// How much longer than the smoothed round trip an answer may take.
    pub(super) fn margin(&self) -> Duration {
        let spread =
            |near: Estimate| (4 * near.variation).max(near.latest.saturating_sub(near.smoothed));
        self.near.map_or(Duration::ZERO, spread) + GRANULARITY
    }

    /// After this long, a message or its answer is lost.
    pub(super) fn timeout(&self) -> Duration {
        self.near() + self.margin()
    }

    /// The smoothed round trip to the peer. A receiver measures it seldom, so it may lag.
    pub(super) fn whole(&self) -> Duration {
        let given = self
            .whole
            .map_or(self.near() + ASSUMED_FAR_RTT, |(smoothed, _)| smoothed);
        given.max(self.near()).max(GRANULARITY)
    }

    /// The round trip to the peer without queues.
    pub(super) fn whole_min(&self) -> Duration {
        self.whole.map_or_else(|| self.whole(), |(_, min)| min)
    }

    /// The part of that beyond the proxy.
    pub(super) fn far(&self) -> Duration {
        self.whole_min().saturating_sub(self.near_min())
    }

    /// How long to wait for the proxy at all: several tries, and no less than the sender's own
    /// repair would take.
    pub(super) fn patience(&self) -> Duration {
        (5 * self.timeout())
            .max(3 * self.whole() / 2)
            .clamp(MIN_PATIENCE, MAX_PATIENCE)
    }
}
