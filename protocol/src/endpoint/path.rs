//! The round-trip times from which every timer of an endpoint is derived.

use std::time::Duration;

/// The timer granularity, kGranularity (RFC 9002, section 6.1.2).
const GRANULARITY: Duration = Duration::from_millis(1);
/// Stands in for the whole path's round trip while the application has not given it.
const ASSUMED_FAR_RTT: Duration = Duration::from_millis(50);
/// A stall of the host or a Wi-Fi scan can last this long without the proxy being gone.
const MIN_PROXY_TIMEOUT: Duration = Duration::from_millis(50);
/// A proxy can inflate the near round trip by answering late, but a held gap has to be revealed
/// well before the connection times out.
const MAX_PROXY_TIMEOUT: Duration = Duration::from_secs(5);
/// Keeps a wild estimate from overflowing a deadline.
const MAX_RTT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Path {
    near: Option<Estimate>,
    /// Smoothed and smallest.
    end_to_end: Option<(Duration, Duration)>,
}

/// As in RFC 9002, section 5.3.
#[derive(Clone, Copy, Debug)]
struct Estimate {
    latest: Duration,
    smoothed: Duration,
    rttvar: Duration,
    min: Duration,
}

impl Path {
    pub(super) fn on_near_sample(&mut self, latest: Duration) {
        let latest = latest.min(MAX_RTT);
        let Some(near) = &mut self.near else {
            self.near = Some(Estimate {
                latest,
                smoothed: latest,
                rttvar: latest / 8,
                min: latest,
            });
            return;
        };
        near.latest = latest;
        near.min = near.min.min(latest);
        near.rttvar = (3 * near.rttvar + near.smoothed.abs_diff(latest)) / 4;
        near.smoothed = (7 * near.smoothed + latest) / 8;
    }

    pub(super) fn forget_near(&mut self) {
        self.near = None;
    }

    pub(super) fn set_end_to_end(&mut self, smoothed: Duration, min: Duration) {
        self.end_to_end = Some((smoothed.min(MAX_RTT), min.min(MAX_RTT)));
    }

    pub(super) fn measured_near_rtt(&self) -> Option<Duration> {
        self.near.map(|near| near.smoothed)
    }

    /// The smoothed round trip to the proxy.
    pub(super) fn near_rtt(&self) -> Duration {
        self.measured_near_rtt().unwrap_or_default()
    }

    /// The smallest round trip to the proxy.
    pub(super) fn min_near_rtt(&self) -> Duration {
        self.near.map_or(Duration::ZERO, |near| near.min)
    }

    /// The smoothed round trip to the proxy, less the time spent in a standing `queue`.
    pub(super) fn near_rtt_without(&self, queue: Duration) -> Duration {
        self.near_rtt()
            .saturating_sub(queue)
            .max(self.min_near_rtt())
    }

    /// How much longer than the smoothed round trip an answer may take.
    pub(super) fn margin(&self) -> Duration {
        let spread =
            |near: Estimate| (4 * near.rttvar).max(near.latest.saturating_sub(near.smoothed));
        self.near.map_or(Duration::ZERO, spread) + GRANULARITY
    }

    /// The near segment's probe timeout (RFC 9002, section 6.2.1): a request unanswered for this
    /// long is lost.
    pub(super) fn pto(&self) -> Duration {
        self.near_rtt() + self.margin()
    }

    /// The smoothed round trip to the peer. A receiver measures it seldom, so it may lag.
    pub(super) fn smoothed_rtt(&self) -> Duration {
        let given = self
            .end_to_end
            .map_or(self.near_rtt() + ASSUMED_FAR_RTT, |(smoothed, _)| smoothed);
        given.max(self.near_rtt()).max(GRANULARITY)
    }

    /// The smallest round trip to the peer.
    pub(super) fn min_rtt(&self) -> Duration {
        self.end_to_end
            .map_or_else(|| self.smoothed_rtt(), |(_, min)| min)
    }

    /// The part of that beyond the proxy.
    pub(super) fn far_rtt(&self) -> Duration {
        self.min_rtt().saturating_sub(self.min_near_rtt())
    }

    /// How long to wait before giving up on the proxy: several probe timeouts, and no less than an
    /// end-to-end retransmission would take.
    pub(super) fn proxy_timeout(&self) -> Duration {
        (5 * self.pto())
            .max(3 * self.smoothed_rtt() / 2)
            .clamp(MIN_PROXY_TIMEOUT, MAX_PROXY_TIMEOUT)
    }
}
