//! Answers "who lost this packet?" for one direction of the near segment.
//!
//! One random loss taken for congestion costs the sender 30% of its window, while one hidden drop
//! only delays the signal. So every loss is the link's until the path shows congestion. Then the
//! sender is shown one round trip's losses, which it answers with one cut.
//!
//! The model is a link that loses runs of packets at a rate that does not depend on the load
//! (`link_loss`) and is sometimes out (`outage`), behind a `bottleneck` that drops only when
//! it is loaded. These findings say that the bottleneck is dropping:
//!
//! | Reason | Evidence |
//! |---|---|
//! | [`LossReason::CleanLink`] | The bottleneck is loaded, and the link has no loss of its own |
//! | [`LossReason::ExcessLoss`] | More runs of loss than the link explains (`excess`) |
//! | [`LossReason::RivalBackedOff`] | A deep queue fell while our own rate rose (`rounds`) |
//! | [`LossReason::AtLimit`] | A bottleneck that drops early is back at the load at which it did |
//! | [`LossReason::HeavyLoss`] | More is lost than a usable link loses |
//! | [`LossReason::OverShare`] | The bottleneck is full, and this flow has most of it (`neighbours`) |
//!
//! Delay alone is never congestion, so neither is jitter or a new route.
//!
//! [`EndToEnd`] applies the same model to a sender that no proxy helps.

mod bottleneck;
mod end_to_end;
mod excess;
mod link_loss;
mod neighbours;
mod outage;
mod queue;
mod reason;
mod rounds;
mod route;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use bottleneck::{Bottleneck, Drops, Load};
pub use end_to_end::EndToEnd;
use excess::{Caution, Excess, Streak, Test};
use link_loss::LinkLoss;
pub use link_loss::{LinkState, LossEstimate};
use neighbours::{Neighbours, Standing};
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
/// Runs of loss in a window that count as rare.
const RARE: f64 = 0.5;

/// Whether a flow slows down when it is shown a loss (RFC 1633, section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Traffic {
    /// It does, as a transfer does.
    #[default]
    Elastic,
    /// It keeps its rate, as a media stream does.
    Inelastic,
}

/// What one flow has learned of one direction of a path.
#[derive(Debug, Default)]
pub struct Attribution {
    traffic: Traffic,
    /// Whether gaps are held, for which the sender needs a window well over the path's.
    holds_gaps: bool,
    queue: Queue,
    rounds: Rounds,
    link: LinkLoss,
    outages: Outages,
    neighbours: Neighbours,
    sudden: Excess,
    /// A slower test, of only the packets that the bottleneck may have dropped.
    gradual: Excess,
    streak: Streak,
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
    /// For the sender of a flow.
    pub fn for_sender(traffic: Traffic) -> Self {
        Self {
            traffic,
            ..Self::default()
        }
    }

    /// For a receiver that keeps gaps from the sender while they are repaired.
    pub fn for_receiver(traffic: Traffic) -> Self {
        Self {
            holds_gaps: true,
            ..Self::for_sender(traffic)
        }
    }

    /// Counts the bytes of this flow, and of all others, that the gateway has carried in this
    /// direction since the last call.
    pub fn on_neighbours(&mut self, now: Instant, own: u64, others: u64) {
        self.neighbours.on_report(now, own, others, self.rtt());
    }

    /// Notes that something has come across the near segment.
    pub fn on_heard(&mut self, now: Instant) {
        self.outages.on_heard(now, self.rounds.rate(), self.rtt());
    }

    /// Counts packets that crossed the near segment.
    pub fn on_delivered(&mut self, now: Instant, packets: u64) {
        self.rounds.on_packets(packets);
        if !self.is_settling(now) {
            let load = self.load(now);
            self.sudden.on_delivered(packets, self.sudden_test(load));
            if let Some(test) = self.gradual_test(load) {
                self.gradual.on_delivered(packets, test);
            }
            self.link.on_delivered(packets, self.is_loaded(now));
        }
    }

    /// Counts the symbols and retransmissions that the proxy has added to them.
    pub fn on_repairs(&mut self, packets: u64) {
        self.rounds.on_packets(packets);
    }

    /// Counts packets that crossed the near segment the other way. They meet another queue, but
    /// the same radio.
    pub fn on_reverse(&mut self, delivered: u64, lost: u64) {
        self.link.on_reverse(delivered, lost);
    }

    /// Counts a run of lost packets, and says who lost them. If that is congestion, show the loss
    /// to the sender and call [`on_shown`](Self::on_shown).
    pub fn on_lost(&mut self, now: Instant, packets: u64) -> LossReason {
        if let Some(reason) = self.congestion(now) {
            return reason;
        }
        if (self.outages).explain(now, packets as f64, self.rounds.window(), self.rtt()) {
            // The sender stalls meanwhile, and the route may change.
            self.rounds.disturb();
            return LossReason::Outage;
        }
        self.rounds.on_lost(packets);
        let was_clean = self.is_clean_and_loaded(now);
        if self.is_settling(now) && !was_clean {
            return self.while_settling();
        }
        let runs = self.link_loss().runs_in(packets, self.is_loaded(now));
        let depth = self.queue.latest().max(self.queue.depth());
        let load = self.load(now);
        let is_sudden = self.sudden.on_lost(runs, depth, self.sudden_test(load));
        let is_gradual =
            (self.gradual_test(load)).is_some_and(|test| self.gradual.on_lost(runs, depth, test));
        self.link.on_lost(packets, runs, self.is_loaded(now));
        let reason = if self.link.is_heavy() {
            LossReason::HeavyLoss
        } else if !(was_clean || is_sudden || is_gradual) || self.has_link_worsened(now) {
            return LossReason::Random;
        } else if was_clean {
            LossReason::CleanLink
        } else {
            LossReason::ExcessLoss
        };
        let is_weak =
            reason == LossReason::ExcessLoss && !is_gradual && self.caution(load) != Caution::Full;
        self.on_drops(load, is_weak);
        self.find(now, reason);
        reason
    }

    /// Takes the delay that the last packet counted met on the near segment. Only changes matter,
    /// so it may be one-way between unsynchronised clocks, or a round trip.
    pub fn on_delay(&mut self, now: Instant, delay: Duration, base_rtt: Duration) {
        self.base_rtt = base_rtt;
        if self.queue.on_sample(now, delay) {
            self.rounds.disturb();
        }
        if self.rounds.on_sample(now, self.queue.latest(), self.rtt()) {
            self.on_round(now);
        }
    }

    /// Starts the delays afresh, because they now come from another clock.
    pub fn restart_delays(&mut self) {
        self.queue.restart();
        self.rounds.disturb();
    }

    /// Notes that the sender has been shown a near loss, and so will slow down.
    pub fn on_shown(&mut self, now: Instant) {
        if let Some(finding) = &mut self.finding {
            finding.shown.get_or_insert(now);
        }
        self.rounds.disturb();
    }

    /// Whether a loss now would be congestion, for a caller that must act before it can tell a
    /// near loss from any other gap.
    pub fn expects_congestion(&self, now: Instant) -> bool {
        self.congestion(now).is_some() || self.is_clean_and_loaded(now)
    }

    /// What the link loses by itself.
    pub fn link_loss(&self) -> LossEstimate {
        self.link
            .estimate(self.bottleneck.hides(self.rounds.window()))
    }

    /// Whether a burst is likely to overflow the bottleneck.
    pub fn drops_early(&self) -> bool {
        self.bottleneck.drops_early()
    }

    /// The delay that packets spend in the near queue, or zero if none stands.
    pub fn standing_queue(&self) -> Duration {
        self.queue.standing()
    }

    /// The deepest that queue has been.
    pub fn deepest_queue(&self) -> Duration {
        self.queue.deepest()
    }

    /// The sender's window, as the packets of a round trip.
    pub fn window(&self) -> f64 {
        self.rounds.packets()
    }

    /// Packets a second on the near segment.
    pub fn packet_rate(&self) -> f64 {
        self.rounds.rate()
    }

    /// The most packets a second that have got through.
    pub fn best_packet_rate(&self) -> f64 {
        self.rounds.best_rate()
    }

    fn on_round(&mut self, now: Instant) {
        if self.rounds.is_settled() {
            self.queue.on_level(self.rounds.last_level());
        }
        self.neighbours.on_round(now, self.rtt());
        if self.sudden.is_quiet() {
            self.link.end_round(self.rounds.window());
        }
        // On a clean link the bottleneck's own drops are signal enough.
        if self.congestion(now).is_some() || self.link_loss().state == LinkState::Clean {
            return;
        }
        let load = self.load(now);
        match self.neighbours.standing() {
            Standing::Over if self.rounds.is_settled() && self.is_saturated(load) => {
                return self.find(now, LossReason::OverShare);
            }
            // A guess at congestion would cost the flow that already has the least.
            Standing::Under => return,
            _ => {}
        }
        let jitter = self.queue.jitter();
        if self
            .rounds
            .shows_rival_backing_off(jitter, self.base_rtt, self.rtt())
        {
            self.link.discard_recent(true);
            self.find(now, LossReason::RivalBackedOff);
        } else if self.rounds.is_settled() && self.bottleneck.is_at_limit(load) {
            self.bottleneck.on_limit_reached(load);
            self.find(now, LossReason::AtLimit);
        }
    }

    /// Learns from losses that are the bottleneck's.
    fn on_drops(&mut self, mut load: Load, is_weak: bool) {
        load.depth = load.depth.max(self.rounds.recent_level());
        let drops = Drops {
            depth: self.sudden.deepest(),
            deepest_ever: self.queue.deepest(),
            is_weak,
        };
        self.bottleneck.on_drops(load, drops, self.base_rtt);
        self.link.discard_recent(self.has_queue());
        if !is_weak {
            self.gradual = Excess::default();
        }
    }

    fn find(&mut self, now: Instant, reason: LossReason) {
        let (name, queue) = (reason.name(), self.queue.depth());
        log::debug!("the near segment is congested: {name}, with {queue:?} of queue");
        self.sudden = Excess::default();
        self.finding = Some(Finding {
            reason,
            at: now,
            shown: None,
        });
    }

    /// Congestive loss falls when the sender slows down. An excess that outlasts several cuts with
    /// no queue in sight is a link that has got worse, and becomes the estimate.
    fn has_link_worsened(&mut self, now: Instant) -> bool {
        if self.has_queue() {
            self.streak = Streak::default();
            return false;
        }
        self.streak.on_alarm(now, self.rounds.packets(), self.rtt());
        // A stream at a fixed rate does not slow down, and takes no more for being helped.
        let has_slowed = self.streak.has_slowed() || self.traffic == Traffic::Inelastic;
        let has_worsened = self.streak.is_long() && has_slowed;
        if has_worsened {
            log::debug!("the loss has outlasted several cuts, so the link has got worse");
            self.link.accept_recent();
            (self.sudden, self.gradual, self.streak, self.bottleneck) = Default::default();
        }
        has_worsened
    }

    /// A loss just after a cut may be the last of the overflow. Showing it risks a second cut, which
    /// is worth it only where the link seldom loses a packet in a whole window.
    fn while_settling(&self) -> LossReason {
        let is_rare = self.link_loss().runs * self.rounds.window() < RARE;
        match self.finding {
            Some(finding) if is_rare && self.has_queue() => finding.reason,
            _ => LossReason::Random,
        }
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

    /// An AQM goes by its queue's average, and so drops for a while after the queue has drained.
    fn has_queue(&self) -> bool {
        !self.queue.standing().is_zero() || self.queue.is_clearly_queued(self.rounds.recent_level())
    }

    /// Whether the bottleneck may be dropping.
    fn is_loaded(&self, now: Instant) -> bool {
        self.has_queue() || self.bottleneck.may_drop_unseen(self.load(now))
    }

    /// Whether the flows together fill the bottleneck.
    fn is_saturated(&self, load: Load) -> bool {
        load.level > self.queue.visible_depth()
            || (self.bottleneck.drops_early() && self.neighbours.is_full())
    }

    fn is_clean_and_loaded(&self, now: Instant) -> bool {
        self.link_loss().state == LinkState::Clean && self.is_loaded(now)
    }

    fn caution(&self, load: Load) -> Caution {
        if self.neighbours.standing() == Standing::Under {
            Caution::Full
        } else if self.bottleneck.is_nearly_full(load) {
            Caution::DropsExpected
        } else if !self.holds_gaps && load.is_deep(self.base_rtt) {
            Caution::CheapCut
        } else {
            Caution::Full
        }
    }

    fn sudden_test(&self, load: Load) -> Test {
        Test::sudden(self.link_loss().runs, load.window, self.caution(load))
    }

    fn gradual_test(&self, load: Load) -> Option<Test> {
        (self.bottleneck.may_drop_a_few(load))
            .then(|| Test::gradual(self.link_loss().runs, load.window))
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
