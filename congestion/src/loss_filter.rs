//! Decides which losses `auto` and `bbr` answer, by the attribution that the protocol uses too.

use std::time::{Duration, Instant};

use sidekick_attribution::{EndToEnd, LossReason, LossReasons};

use crate::avoidance::{RateHistory, Standing};
use crate::delivery::Delivery;
use crate::{Cause, Loss, Rtt};

/// The mean size of a packet is taken over about this many.
const SIZE_MEMORY: f64 = 8.0;

#[derive(Debug, Default)]
pub(crate) struct LossFilter {
    path: EndToEnd,
    /// The mean size of recent packets, in full ones. Loss is counted in packets of any size.
    size: Option<f64>,
    /// The part of a packet that is acknowledged and not yet counted.
    uncounted: f64,
    /// The largest window that slow start has been cleared for, while that holds.
    cleared: f64,
    rates: RateHistory,
}

/// What a loss says of the path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    /// A proxy has placed it on the near link.
    Placed,
    /// It is the link's.
    Random,
    /// It shows that the losses before it were the link's too, so that the cuts for them were
    /// needless. Slow start may go on up to `ssthresh`.
    Cleared {
        ssthresh: f64,
    },
    /// It may be the link's, but it met a queue.
    Queued,
    /// Nothing shows yet that the link loses packets by itself.
    Unexplained,
    Congestion,
}

impl LossFilter {
    pub(crate) fn presuming_loss() -> Self {
        Self {
            path: EndToEnd::presuming_loss(),
            ..Self::default()
        }
    }

    pub(crate) fn on_sent(&mut self, size: f64) {
        let mean = self.size.get_or_insert(size);
        *mean += (size - *mean) / SIZE_MEMORY;
    }

    pub(crate) fn on_acked(&mut self, delivery: &Delivery) {
        let packets = self.uncounted + self.count(delivery.packets);
        self.uncounted = packets.fract();
        let Delivery { now, sent_at, .. } = *delivery;
        if self
            .path
            .on_acked(now, packets as u64, sent_at, delivery.rtt.latest)
        {
            self.cleared = 0.0;
        }
    }

    pub(crate) fn on_lost(&mut self, now: Instant, packets: f64, loss: &Loss) -> Verdict {
        match loss.cause {
            Cause::NearLink { .. } => return Verdict::Placed,
            Cause::NearQueue => return Verdict::Congestion,
            Cause::Unknown => {}
        }
        let lost = self.count(packets).round().max(1.0);
        let reason = self.path.on_lost(now, lost as u64, loss.sent_at);
        log::debug!("{lost} lost: {}", reason.name());
        let ssthresh = self.path.most_forgiven();
        self.cleared = self.cleared.min(ssthresh);
        match reason {
            LossReason::Random if ssthresh > self.cleared => {
                self.cleared = ssthresh;
                Verdict::Cleared { ssthresh }
            }
            LossReason::Random | LossReason::Outage => Verdict::Random,
            LossReason::BehindQueue => Verdict::Queued,
            LossReason::Unexplained => Verdict::Unexplained,
            _ => Verdict::Congestion,
        }
    }

    pub(crate) fn on_cut(&mut self, now: Instant) {
        self.path.on_cut(now);
    }

    /// Takes the bottleneck's packets a second from a slow start that has measured them.
    pub(crate) fn on_capacity(&mut self, rate: f64) {
        self.rates.on_capacity(rate);
    }

    /// Where the flow stands as `window` is about to be cut.
    pub(crate) fn standing(&mut self, window: f64, rtt: &Rtt) -> Standing {
        let standing = self.rates.on_cut(window, rtt, self.has_queue());
        log::debug!("among the flows at its bottleneck, this one is {standing:?}");
        standing
    }

    pub(crate) fn has_queue(&self) -> bool {
        self.path.has_queue()
    }

    pub(crate) fn on_reverse(&mut self, delivered: u64, lost: u64) {
        self.path.on_reverse(delivered, lost);
    }

    pub(crate) fn is_plainly_lossy(&self) -> bool {
        self.path.is_plainly_lossy()
    }

    pub(crate) fn unqueued_rtt(&self) -> Duration {
        self.path.unqueued_rtt()
    }

    /// The most full packets a second that have got through.
    pub(crate) fn best_rate(&self) -> f64 {
        self.path.best_rate() * self.size.unwrap_or(1.0)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.path.has_room()
    }

    pub(crate) fn reasons(&self) -> LossReasons {
        self.path.reasons()
    }

    /// How many packets of the recent size make up so many full ones.
    fn count(&self, full_packets: f64) -> f64 {
        full_packets / self.size.unwrap_or(1.0).max(f64::EPSILON)
    }
}
