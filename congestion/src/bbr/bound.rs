//! The bound on the data in flight that answers to congestion, as `inflight_hi` does in BBR's later
//! versions. It moves as `auto`'s window does, so that it leaves a CUBIC flow its share.

use std::time::Instant;

use crate::Rtt;
use crate::avoidance::{Cubic, Standing};
use crate::delivery::Delivery;

/// The bound is tested, and so may grow, with this share of it in flight.
const IN_USE: f64 = 0.75;

#[derive(Clone, Debug)]
pub(super) struct InflightBound {
    packets: f64,
    curve: Cubic,
    /// Losses of packets sent up to this time belong to the last cut.
    cut_at: Instant,
    acked_at: Instant,
    /// The last cut was for a loss that may have been the link's, so it lasts only as long as the
    /// queue which that loss met.
    pub(super) is_provisional: bool,
}

/// The bound before the last cut, kept until its losses prove real (RFC 9438, section 4.9).
#[derive(Debug)]
pub(super) struct Undo {
    pub(super) bound: Option<InflightBound>,
    pub(super) lost: f64,
}

impl InflightBound {
    /// Starts at `packets`, for congestion that was met at `now`.
    pub(super) fn new(now: Instant, packets: f64) -> Self {
        Self {
            packets,
            curve: Cubic::new(packets),
            cut_at: now,
            acked_at: now,
            is_provisional: false,
        }
    }

    pub(super) fn packets(&self) -> f64 {
        self.packets
    }

    /// Whether a packet left before the last cut could take effect.
    pub(super) fn has_answered(&self, sent_at: Instant) -> bool {
        sent_at <= self.cut_at
    }

    pub(super) fn cut(&mut self, now: Instant, in_flight: f64, rtt: &Rtt, standing: Standing) {
        let packets = self.packets.min(in_flight);
        self.packets = self.curve.cut_by_standing(packets, rtt, standing);
        self.cut_at = now;
    }

    pub(super) fn on_acked(&mut self, delivery: &Delivery, in_flight: f64) {
        let rtt = delivery.rtt.smoothed;
        let since = std::mem::replace(&mut self.acked_at, delivery.now);
        let elapsed = delivery.now.saturating_duration_since(since).min(rtt);
        if self.has_answered(delivery.sent_at) {
            self.curve.wait(elapsed);
        } else if in_flight >= IN_USE * self.packets {
            self.packets = self
                .curve
                .grow(self.packets, delivery.packets, elapsed, rtt);
        }
    }
}
