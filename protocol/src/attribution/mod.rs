//! Answers "who lost this packet?" for one direction of the near segment.
//!
//! One random loss taken for congestion costs the sender 30% of its window, while one hidden drop
//! only delays the signal. So every loss is the link's until the path shows congestion. Then the
//! sender is shown one round trip's losses, which it answers with one cut.
//!
//! The model is a link that loses runs of packets at a steady rate ([`link_loss`]), behind a
//! bottleneck that drops only when it is saturated ([`queue`]). Four things contradict "the link":
//!
//! | Reason | Evidence | Finds |
//! |---|---|---|
//! | [`LossReason::CleanLink`] | The bottleneck is saturated, and the link has shown no loss of its own | any bottleneck on a clean link |
//! | [`LossReason::ExcessLoss`] | More runs of loss than the link explains ([`excess`]) | policers, and any queue that we fill |
//! | [`LossReason::RivalBackedOff`] | The queue fell while our own rate rose ([`rounds`]) | tail drop and AQM that hit a neighbour first |
//! | [`LossReason::HeavyLoss`] | More is lost than a usable link loses | whatever the others miss |
//!
//! Delay alone never counts as congestion, so neither jitter nor a new route does.

mod excess;
mod link_loss;
mod queue;
mod reason;
mod rounds;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use excess::Excess;
use link_loss::LinkLoss;
pub(crate) use link_loss::LossEstimate;
use queue::Queue;
pub use reason::{LossReason, LossReasons};
use rounds::Rounds;

/// A signal that no loss has carried to the sender within this many round trips is out of date.
const DUE_ROUNDS: u32 = 4;
/// Losses shown within this share of a round trip were sent before the sender's cut, so they cause
/// no second one (RFC 9002, section 7.3.2).
const EPISODE: f64 = 0.75;
/// For this many round trips after a signal, packets still meet the congestion that caused it.
const SETTLING: f64 = 1.5;
/// A shorter run after a silence is an ordinary burst.
const MIN_OUTAGE: u64 = 8;
/// Long runs that come more often than once in this many round trips follow the sender's bursts.
const OUTAGE_SPACING: u32 = 4;

#[derive(Debug, Default)]
pub(crate) struct Attribution {
    queue: Queue,
    rounds: Rounds,
    link: LinkLoss,
    excess: Excess,
    signal: Option<Signal>,
    outage_at: Option<Instant>,
    /// The rate, in packets a second, at which a bottleneck last dropped without queuing.
    policed_at: Option<f64>,
    /// The round trip to the peer without queues.
    base_rtt: Duration,
}

/// A finding of congestion.
#[derive(Clone, Copy, Debug)]
struct Signal {
    reason: LossReason,
    found: Instant,
    /// When a loss first carried it to the sender.
    shown: Option<Instant>,
}

impl Attribution {
    /// Takes a delay across the near segment. Only changes matter, so it may be one-way between
    /// unsynchronised clocks, or a round trip.
    pub(crate) fn on_delay(&mut self, now: Instant, delay: Duration, base_rtt: Duration) {
        self.base_rtt = base_rtt;
        if self.queue.on_sample(now, delay) {
            self.rounds.forget_levels();
        }
        if !self.rounds.on_sample(now, self.queue.latest(), self.rtt()) {
            return;
        }
        if self.excess.is_quiet() {
            self.link.end_round(self.rounds.window());
        }
        if self.congestion(now).is_none()
            && (self.rounds).shows_rival_backing_off(self.queue.jitter(), self.rtt())
        {
            self.find(now, LossReason::RivalBackedOff);
        }
    }

    /// Starts the delays afresh, because they now come from another clock.
    pub(crate) fn restart_delays(&mut self) {
        self.queue.restart();
        self.rounds.forget_levels();
    }

    /// Counts packets that crossed the near segment.
    pub(crate) fn on_delivered(&mut self, now: Instant, packets: u64) {
        self.rounds.on_delivered(packets);
        if !self.is_settling(now) {
            self.excess.on_packets(packets, self.test());
            self.link.on_delivered(packets, self.is_saturated());
        }
    }

    /// Counts packets that crossed the near segment the other way. They meet another queue, but
    /// the same radio.
    pub(crate) fn on_reverse(&mut self, delivered: u64, lost: u64) {
        self.link.on_reverse(delivered, lost);
    }

    /// Counts a run of lost packets, and says who lost them. If that is congestion, show the loss
    /// to the sender and call [`on_shown`](Self::on_shown).
    pub(crate) fn on_lost(&mut self, now: Instant, packets: u64) -> LossReason {
        if let Some(reason) = self.congestion(now) {
            return reason;
        }
        if self.is_outage(now, packets) {
            // The sender stalls meanwhile, and the route may change.
            self.rounds.forget_levels();
            return LossReason::Outage;
        }
        let was_clean = self.is_clean_and_saturated();
        if self.is_settling(now) && !was_clean {
            return LossReason::Random;
        }
        let runs = self.link.estimate().runs_in(packets);
        let is_excess = self.excess.on_runs(runs, self.test());
        self.link.on_lost(packets, runs, self.is_saturated());
        let reason = if was_clean {
            LossReason::CleanLink
        } else if self.link.is_heavy() {
            LossReason::HeavyLoss
        } else if is_excess && self.follows_our_rate(now) {
            LossReason::ExcessLoss
        } else {
            return LossReason::Random;
        };
        self.find(now, reason);
        reason
    }

    /// Whether a loss now would be congestion, for a caller that must act before it can tell a
    /// near loss from any other gap.
    pub(crate) fn expects_congestion(&self, now: Instant) -> bool {
        self.congestion(now).is_some() || self.is_clean_and_saturated()
    }

    /// Notes that the sender has been shown a near loss, and so will slow down.
    pub(crate) fn on_shown(&mut self, now: Instant) {
        if let Some(signal) = &mut self.signal {
            signal.shown.get_or_insert(now);
        }
        self.rounds.forget_levels();
    }

    /// What the link loses by itself.
    pub(crate) fn link_loss(&self) -> LossEstimate {
        self.link.estimate()
    }

    /// Whether the link has lost packets that no queue can have dropped.
    pub(crate) fn is_link_lossy(&self) -> bool {
        self.link.is_proven()
    }

    /// Whether too few packets have passed to call the link clean.
    pub(crate) fn is_link_unknown(&self) -> bool {
        self.link.is_unknown()
    }

    /// The delay that packets spend in the near queue, or zero if none stands.
    pub(crate) fn standing_queue(&self) -> Duration {
        self.queue.standing()
    }

    /// The deepest that queue has stood.
    pub(crate) fn deepest_queue(&self) -> Duration {
        self.queue.deepest()
    }

    /// Packets a second that get through.
    pub(crate) fn rate(&self) -> f64 {
        self.rounds.rate()
    }

    /// The most that this has been.
    pub(crate) fn best_rate(&self) -> f64 {
        self.rounds.best_rate()
    }

    fn rtt(&self) -> Duration {
        self.base_rtt + self.queue.depth()
    }

    fn congestion(&self, now: Instant) -> Option<LossReason> {
        let signal = self.signal?;
        let end = match signal.shown {
            None => signal.found + DUE_ROUNDS * self.rtt(),
            Some(shown) => shown + self.rtt().mul_f64(EPISODE),
        };
        (now < end).then_some(signal.reason)
    }

    fn is_settling(&self, now: Instant) -> bool {
        (self.signal.and_then(|signal| signal.shown))
            .is_some_and(|shown| now < shown + self.rtt().mul_f64(SETTLING))
    }

    /// Whether the bottleneck may be dropping. A policer shows no queue, so its rate stands in.
    fn is_saturated(&self) -> bool {
        !self.queue.standing().is_zero()
            || (self.policed_at).is_some_and(|rate| self.rounds.rate() > rate / 2.0)
    }

    fn is_clean_and_saturated(&self) -> bool {
        !self.link.is_unknown() && !self.link.is_proven() && self.is_saturated()
    }

    fn is_outage(&mut self, now: Instant, packets: u64) -> bool {
        let rtt = self.rtt();
        match self.outage_at {
            // News of one outage comes in several parts.
            Some(at) if now < at + rtt / 2 => true,
            Some(at) if now < at + OUTAGE_SPACING * rtt => false,
            _ => {
                let was_silent = self
                    .queue
                    .silence_ended()
                    .is_some_and(|at| now < at + 2 * rtt);
                let is_outage = was_silent && packets >= MIN_OUTAGE;
                self.outage_at = is_outage.then_some(now);
                is_outage
            }
        }
    }

    /// Congestive loss falls when the sender slows down. An excess that two cuts have not reduced
    /// is a link that has got worse, and becomes the estimate.
    fn follows_our_rate(&mut self, now: Instant) -> bool {
        let follows = self.excess.has_yielded_to_cuts(now, self.rtt());
        if !follows {
            self.link.keep_only_recent();
            self.excess = Excess::default();
            self.policed_at = None;
        }
        follows
    }

    fn test(&self) -> excess::Test {
        excess::Test::new(
            self.link.estimate().runs,
            self.rounds.window(),
            self.is_saturated(),
        )
    }

    fn find(&mut self, now: Instant, reason: LossReason) {
        if matches!(reason, LossReason::ExcessLoss | LossReason::HeavyLoss) {
            let has_queue = !self.queue.standing().is_zero();
            self.policed_at = (!has_queue).then(|| self.rounds.rate());
        }
        self.link.discard_recent();
        self.excess.restart();
        self.signal = Some(Signal {
            reason,
            found: now,
            shown: None,
        });
    }
}
