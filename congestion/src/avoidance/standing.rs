//! Where a flow stands among the others at its bottleneck, judged from its own rate at each cut.
//!
//! CUBIC flows even out only over many cuts, so a newcomer can stay under a third of the link for
//! half a minute. A flow that has filled the bottleneck knows its capacity, and so its own share.

use crate::Rtt;

/// A rate that is this share of the last, or more, has not fallen.
const STEADY: f64 = 0.95;
/// Shares of the capacity outside this range are uneven between two flows.
const EVEN: std::ops::Range<f64> = 0.4..0.6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// Its rate has not fallen, so no neighbour is asking for room.
    Unchallenged,
    /// Its rate has fallen, and it still has most of the bottleneck.
    Larger,
    /// Its rate has fallen, to about half or to an unknown share.
    Even,
    /// It has much less than half.
    Smaller,
}

/// Rates are in packets a second.
#[derive(Debug, Default)]
pub(crate) struct RateHistory {
    /// The highest rate that was seen behind a queue.
    capacity: f64,
    /// The rate at the last cut, or a higher one before it, fading.
    recent: f64,
}

impl RateHistory {
    /// Takes the bottleneck's rate from a slow start that has measured it.
    pub(crate) fn on_capacity(&mut self, rate: f64) {
        self.capacity = self.capacity.max(rate);
        self.recent = self.recent.max(rate);
    }

    /// A window over its round trip is the delivery rate only behind a queue. A policer lets
    /// through more than its rate for a while.
    pub(crate) fn on_cut(&mut self, window: f64, rtt: &Rtt, has_queue: bool) -> Standing {
        let rate = window / rtt.latest.max(rtt.smoothed).as_secs_f64().max(f64::EPSILON);
        let has_fallen = rate < STEADY * self.recent;
        self.recent = rate.max(STEADY * self.recent);
        if has_queue {
            self.capacity = self.capacity.max(rate);
        }
        match has_queue.then(|| rate / self.capacity) {
            Some(share) if share < EVEN.start => Standing::Smaller,
            _ if !has_fallen => Standing::Unchallenged,
            Some(share) if share > EVEN.end => Standing::Larger,
            _ => Standing::Even,
        }
    }
}
