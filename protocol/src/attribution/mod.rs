//! Answers "who lost this packet?" for one direction of the near segment.
//!
//! One random loss taken for congestion costs the sender 30% of its window, while one hidden drop
//! only delays the signal. So every loss is the link's until the path shows congestion. Then the
//! sender is shown one round trip's losses, which it answers with one cut.
//!
//! The model is a link that loses runs of packets at a rate that does not depend on the load
//! ([`link_loss`]) and is sometimes out ([`outage`]), behind a [`bottleneck`] that drops only when
//! it is loaded. These findings say that the bottleneck is dropping:
//!
//! | Reason | Evidence |
//! |---|---|
//! | [`LossReason::CleanLink`] | The bottleneck is loaded, and the link has no loss of its own |
//! | [`LossReason::ExcessLoss`] | More runs of loss than the link explains ([`excess`]) |
//! | [`LossReason::RivalBackedOff`] | A deep queue fell while our own rate rose ([`rounds`]) |
//! | [`LossReason::AtLimit`] | A bottleneck that drops early is back at the load at which it did |
//! | [`LossReason::HeavyLoss`] | More is lost than a usable link loses |
//!
//! Each starts from loss. Delay alone is never congestion, so neither is jitter or a new route.

mod bottleneck;
mod excess;
mod link_loss;
mod outage;
mod queue;
mod reason;
mod rounds;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use bottleneck::{Bottleneck, Drops, Load};
use excess::{Excess, Test};
use link_loss::LinkLoss;
pub(crate) use link_loss::{LinkState, LossEstimate};
use outage::Outages;
use queue::Queue;
pub use reason::{LossReason, LossReasons};
use rounds::Rounds;

/// A finding that no loss has carried to the sender within this many round trips is out of date.
const DUE_ROUNDS: u32 = 4;
/// Losses shown within this share of a round trip were sent before the sender's cut, so they cause
/// no second one (RFC 9002, section 7.3.2).
const EPISODE: f64 = 0.75;
/// For this many round trips after that, packets still meet the congestion that was found.
const SETTLING: f64 = 1.5;

#[derive(Debug, Default)]
pub(crate) struct Attribution {
    queue: Queue,
    rounds: Rounds,
    link: LinkLoss,
    outages: Outages,
    excess: Excess,
    /// A slower test, of only the packets that met a queue above an AQM's target.
    gradual: Excess,
    bottleneck: Bottleneck,
    finding: Option<Finding>,
    /// The round trip to the peer without queues.
    base_rtt: Duration,
}

/// The latest finding of congestion.
#[derive(Clone, Copy, Debug)]
struct Finding {
    reason: LossReason,
    at: Instant,
    /// When a loss first carried it to the sender.
    shown: Option<Instant>,
}

impl Attribution {
    /// Notes that something has come across the near segment.
    pub(crate) fn on_heard(&mut self, now: Instant) {
        self.outages.on_heard(now, self.rounds.rate(), self.rtt());
    }

    /// Counts packets that crossed the near segment.
    pub(crate) fn on_delivered(&mut self, now: Instant, packets: u64) {
        self.rounds.on_packets(packets);
        if !self.is_settling(now) {
            self.excess.on_delivered(packets, self.test(now));
            if let Some(test) = self.gradual_test() {
                self.gradual.on_delivered(packets, test);
            }
            self.link.on_delivered(packets, self.is_loaded(now));
        }
    }

    /// Counts the symbols and retransmissions that the proxy has added to them.
    pub(crate) fn on_repairs(&mut self, packets: u64) {
        self.rounds.on_packets(packets);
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
        if (self.outages).explain(now, packets as f64, self.rounds.window(), self.rtt()) {
            // The sender stalls meanwhile, and the route may change.
            self.rounds.disturb();
            return LossReason::Outage;
        }
        self.rounds.on_packets(packets);
        let was_clean = self.is_clean_and_loaded(now);
        if self.is_settling(now) && !was_clean {
            return LossReason::Random;
        }
        let runs = self.link_loss().runs_in(packets);
        let depth = self.queue.latest().max(self.queue.depth());
        let is_sudden = self.excess.on_lost(runs, depth, self.test(now));
        let is_gradual = self
            .gradual_test()
            .is_some_and(|test| self.gradual.on_lost(runs, depth, test));
        self.link.on_lost(packets, runs, self.is_loaded(now));
        let reason = if was_clean {
            LossReason::CleanLink
        } else if self.link.is_heavy() {
            LossReason::HeavyLoss
        } else if (is_sudden || is_gradual) && self.may_follow_our_rate(now) {
            LossReason::ExcessLoss
        } else {
            return LossReason::Random;
        };
        self.find(now, reason);
        reason
    }

    /// Takes the delay that the last packet counted met on the near segment. Only changes matter,
    /// so it may be one-way between unsynchronised clocks, or a round trip.
    pub(crate) fn on_delay(&mut self, now: Instant, delay: Duration, base_rtt: Duration) {
        self.base_rtt = base_rtt;
        if self.queue.on_sample(now, delay) {
            self.rounds.disturb();
        }
        if self.rounds.on_sample(now, self.queue.latest(), self.rtt()) {
            self.on_round(now);
        }
    }

    /// Starts the delays afresh, because they now come from another clock.
    pub(crate) fn restart_delays(&mut self) {
        self.queue.restart();
        self.rounds.disturb();
    }

    /// Notes that the sender has been shown a near loss, and so will slow down.
    pub(crate) fn on_shown(&mut self, now: Instant) {
        if let Some(finding) = &mut self.finding {
            finding.shown.get_or_insert(now);
        }
        self.rounds.disturb();
    }

    /// Whether a loss now would be congestion, for a caller that must act before it can tell a
    /// near loss from any other gap.
    pub(crate) fn expects_congestion(&self, now: Instant) -> bool {
        self.congestion(now).is_some() || self.is_clean_and_loaded(now)
    }

    /// What the link loses by itself.
    pub(crate) fn link_loss(&self) -> LossEstimate {
        self.link.estimate(self.bottleneck.drops_early())
    }

    /// Whether a burst is likely to overflow the bottleneck.
    pub(crate) fn drops_early(&self) -> bool {
        self.bottleneck.drops_early()
    }

    /// The delay that packets spend in the near queue, or zero if none stands.
    pub(crate) fn standing_queue(&self) -> Duration {
        self.queue.standing()
    }

    /// The deepest that queue has been.
    pub(crate) fn deepest_queue(&self) -> Duration {
        self.queue.deepest()
    }

    /// Packets a second on the near segment.
    pub(crate) fn rate(&self) -> f64 {
        self.rounds.rate()
    }

    /// The most that this has been.
    pub(crate) fn best_rate(&self) -> f64 {
        self.rounds.best_rate()
    }

    fn on_round(&mut self, now: Instant) {
        if self.excess.is_quiet() {
            self.link.end_round(self.rounds.window());
        }
        // On a clean link the bottleneck's own drops are signal enough.
        if self.congestion(now).is_some() || self.link_loss().state == LinkState::Clean {
            return;
        }
        if (self.rounds).shows_rival_backing_off(self.queue.jitter(), self.base_rtt, self.rtt()) {
            self.find(now, LossReason::RivalBackedOff);
        } else if self.rounds.is_settled() && self.bottleneck.is_at_limit(self.load(now)) {
            self.find(now, LossReason::AtLimit);
        }
    }

    fn find(&mut self, now: Instant, reason: LossReason) {
        let mut load = self.load(now);
        match reason {
            LossReason::AtLimit => self.bottleneck.on_unconfirmed_cut(load),
            LossReason::RivalBackedOff => self.link.discard_recent(),
            _ => {
                load.depth = load.depth.max(self.rounds.recent_level());
                let drops = Drops {
                    depth: self.excess.deepest(),
                    deepest_ever: self.queue.deepest(),
                };
                self.bottleneck.on_drops(load, drops, self.base_rtt);
                self.link.discard_recent();
                self.gradual.restart();
            }
        }
        self.excess.restart();
        self.finding = Some(Finding {
            reason,
            at: now,
            shown: None,
        });
    }

    /// Congestive loss falls when the sender slows down. An excess that outlasts several cuts is a
    /// link that has got worse, and becomes the estimate.
    fn may_follow_our_rate(&mut self, now: Instant) -> bool {
        let may_follow = self.excess.on_alarm(now, self.rounds.window(), self.rtt());
        if !may_follow {
            self.link.accept_recent();
            (self.excess, self.gradual, self.bottleneck) = Default::default();
        }
        may_follow
    }

    fn congestion(&self, now: Instant) -> Option<LossReason> {
        let finding = self.finding?;
        let end = match finding.shown {
            None => finding.at + DUE_ROUNDS * self.rtt(),
            Some(shown) => shown + self.rtt().mul_f64(EPISODE),
        };
        (now < end).then_some(finding.reason)
    }

    fn is_settling(&self, now: Instant) -> bool {
        (self.finding.and_then(|finding| finding.shown))
            .is_some_and(|shown| now < shown + self.rtt().mul_f64(SETTLING))
    }

    /// Whether the bottleneck may be dropping.
    fn is_loaded(&self, now: Instant) -> bool {
        !self.queue.standing().is_zero() || self.bottleneck.may_drop_unseen(self.load(now))
    }

    fn is_clean_and_loaded(&self, now: Instant) -> bool {
        self.link_loss().state == LinkState::Clean && self.is_loaded(now)
    }

    fn test(&self, now: Instant) -> Test {
        let load = self.load(now);
        let is_expected = self.bottleneck.is_nearly_full(load);
        Test::sudden(self.link_loss().runs, load.window, is_expected)
    }

    fn gradual_test(&self) -> Option<Test> {
        (self.queue.depth() > self.queue.aqm_target() && !self.drops_early())
            .then(|| Test::gradual(self.link_loss().runs, self.rounds.window()))
    }

    fn load(&self, now: Instant) -> Load {
        Load {
            window: self.rounds.window(),
            depth: self.queue.depth(),
            level: self.rounds.last_level(),
            aqm_target: self.queue.aqm_target(),
            stood_for: self.queue.stood_for(now),
        }
    }

    fn rtt(&self) -> Duration {
        self.base_rtt + self.queue.depth()
    }
}
