//! Answers "who lost this packet?" for a sender that has only its peer's acknowledgments.
//!
//! The link and the tests are those of the near segment, but the burden of proof is the reverse.
//! No proxy has placed the loss, so it is congestion until it is shown not to follow the sending
//! rate. Losses show that if the packets left after a cut and met a bottleneck with room. The
//! sender then speeds up again, and any excess over that loss is congestion.
//!
//! A tunnel also knows what the other direction loses, which its own sending cannot cause. Its link
//! is presumed to be lossy, with no cut for proof, for as long as that direction bears it out.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use crate::excess::{Caution, Excess, Test};
use crate::link_loss::{LinkLoss, LinkState};
use crate::outage::Outages;
use crate::queue::{MIN_STANDING, Queue};
use crate::rounds::Rounds;
use crate::route::{Route, RouteTrial};
use crate::{LossReason, LossReasons};

/// A bottleneck that shows no queue has room below this share of its limit. Beside one neighbour a
/// flow stays above that, so the drops that the neighbour causes are not taken for the link's.
const ROOM: f64 = 0.3;
/// A window this many times that of the last cut has not been tested by that cut.
const NEW_LOAD: f64 = 1.25;
/// The mean queue, in round trips, that pacing at 1.25 times the average rate can build.
const PACING_QUEUE: f64 = 0.125;
/// A cut to 0.7 leaves the link full behind a queue of this many round trips.
const CHEAP_QUEUE: f64 = 0.43;
/// Only the overshoot of a slow start takes a window to this many times that limit.
const FAR_ABOVE: f64 = 2.0;
/// A sender cannot go much below this many packets a round trip, so they count as leaving room.
const LEAST_WINDOW: f64 = 6.0;
/// Above this share of that limit no loss is forgiven, which leaves the rest to a neighbour.
const MOST_FORGIVEN: f64 = 0.65;
/// A slow start that passes such a limit loses at least this many packets, and this share of the
/// last two round trips.
const OVERFLOW_PACKETS: f64 = 10.0;
const OVERFLOW_SHARE: f64 = 0.2;
/// The bottleneck has room once it has shown no queue for this many round trips.
const QUIET_ROUNDS: u32 = 8;
/// Drops go on for up to this many round trips after a queue or an overflow, however far the sender
/// slows: RED's average lags, and a neighbour's slow start ends later than ours.
const AFTERMATH_ROUNDS: u32 = 10;
/// A limit is doubled after this many cuts that rest on it alone. Each time that the doubling
/// overflows it, twice as many are allowed, up to the second figure.
const UNPROVEN_CUTS: (u32, u32) = (3, 96);
/// With no queue to support it, an excess is measured against at least this many runs a packet,
/// since the first few losses of a link can understate its rate several times over.
const LEAST_USUAL: f64 = 0.02;

/// What a sender has learned of its whole path.
#[derive(Debug, Default)]
pub struct EndToEnd {
    queue: Queue,
    rounds: Rounds,
    link: LinkLoss,
    outages: Outages,
    route_trial: Option<RouteTrial>,
    excess: Excess,
    limit: Option<HiddenLimit>,
    /// When the sender last slowed down.
    cut_at: Option<Instant>,
    /// Its window then.
    cut_window: f64,
    /// Round trips since it did, or since a queue showed.
    quiet_rounds: u32,
    /// Round trips in which a loss is still no proof of a lossy link.
    aftermath_rounds: u32,
    /// The round trip without queues.
    base_rtt: Duration,
    /// The sender counts the loss of the other direction.
    hears_reverse: bool,
    /// It does, and that loss bears out a lossy link.
    is_presumed: bool,
    /// The test of excess has raised an alarm.
    has_alarmed: bool,
    reasons: LossReasons,
}

/// A bottleneck that has dropped an excess and shown no queue: a policer, or a queue too short to
/// see among the jitter.
#[derive(Clone, Copy, Debug)]
struct HiddenLimit {
    /// The packets that it let through in a round trip.
    packets: f64,
    /// The share of packets that was lost when it was found.
    overflow: f64,
    /// Cuts that have rested on it alone, and how many may.
    unproven: u32,
    allowed: u32,
    /// It has been doubled since the last excess.
    is_raised: bool,
}

impl EndToEnd {
    /// For a sender that will call [`on_reverse`](Self::on_reverse), as a tunnel does.
    pub fn presuming_loss() -> Self {
        Self {
            hears_reverse: true,
            is_presumed: true,
            ..Self::default()
        }
    }

    /// Counts packets that came the other way, of which `lost` are one run.
    pub fn on_reverse(&mut self, delivered: u64, lost: u64) {
        self.link.on_reverse(delivered, lost);
    }

    /// Whether the link loses so often by itself that one more loss says nothing of a queue.
    pub fn is_plainly_lossy(&self) -> bool {
        self.is_presumed || self.link.is_certainly_lossy()
    }

    /// Counts acknowledged packets, of which the newest left at `sent_at` and took `rtt`.
    /// Returns whether the route has proved longer, so that the cuts for its delay were needless.
    pub fn on_acked(
        &mut self,
        now: Instant,
        packets: u64,
        sent_at: Instant,
        rtt: Duration,
    ) -> bool {
        self.outages.on_heard(now, self.rounds.rate(), self.rtt());
        self.queue.on_sample(now, rtt);
        self.base_rtt = rtt.saturating_sub(self.queue.latest());
        self.rounds.on_packets(packets);
        self.excess.on_delivered(packets, self.test());
        if self.cut_at.is_none_or(|at| sent_at > at) {
            self.link.on_delivered(packets, self.may_drop());
        }
        if !self.rounds.on_sample(now, self.queue.latest(), self.rtt()) {
            return false;
        }
        self.on_round();
        self.follow_route()
    }

    /// Counts a run of lost packets, of which the newest left at `sent_at`, and says who lost them.
    pub fn on_lost(&mut self, now: Instant, packets: u64, sent_at: Instant) -> LossReason {
        let reason = self.attribute(now, packets, sent_at);
        self.reasons.add(reason, packets);
        reason
    }

    /// Notes that the sender has slowed down.
    pub fn on_cut(&mut self, now: Instant) {
        self.cut_at = Some(now);
        self.cut_window = self.rounds.window();
        self.quiet_rounds = 0;
        let rests_on_limit = self.is_lossy() && self.is_above(MOST_FORGIVEN);
        if let Some(limit) = &mut self.limit
            && rests_on_limit
        {
            limit.unproven += 1;
            if limit.unproven > limit.allowed {
                (limit.packets, limit.unproven) = (2.0 * limit.packets, 0);
                limit.is_raised = true;
            }
        }
    }

    /// The longest round trip that jitter explains, with no queue.
    pub fn unqueued_rtt(&self) -> Duration {
        self.base_rtt + self.queue.visible_depth()
    }

    /// The most packets a second that have got through in a round trip.
    pub fn best_rate(&self) -> f64 {
        self.rounds.best_rate()
    }

    /// Whether the bottleneck has had room for several round trips.
    pub fn has_room(&self) -> bool {
        self.limit.is_none() && self.quiet_rounds >= QUIET_ROUNDS
    }

    /// The window, in packets, up to which a loss may be the link's. It is zero until the link has
    /// shown loss of its own, and infinite if the bottleneck shows a queue before it drops.
    pub fn most_forgiven(&self) -> f64 {
        match self.limit {
            _ if !self.is_lossy() => 0.0,
            Some(limit) => MOST_FORGIVEN * limit.packets,
            None => f64::INFINITY,
        }
    }

    /// The packets lost so far, by reason.
    pub fn reasons(&self) -> LossReasons {
        self.reasons
    }

    fn attribute(&mut self, now: Instant, packets: u64, sent_at: Instant) -> LossReason {
        // The acknowledgment that ends a silence may show its losses before it is counted itself.
        self.outages.on_heard(now, self.rounds.rate(), self.rtt());
        if (self.outages).explain(now, packets as f64, self.rounds.window(), self.rtt()) {
            self.route_trial = Some(RouteTrial::default());
            return LossReason::Outage;
        }
        self.rounds.on_lost(packets);
        let runs = self.link.without_load().runs_in(packets, self.is_loaded());
        let depth = self.queue.latest().max(self.queue.depth());
        if self.excess.on_lost(runs, depth, self.test()) {
            self.on_excess();
            if !self.spares_alarm() {
                return LossReason::ExcessLoss;
            }
        }
        let was_lossy = self.is_lossy();
        let is_presumed = self.is_presumed;
        if self.cut_at.map_or(is_presumed, |at| sent_at > at) {
            // At a new height of load it may be the first drop of a queue too short to see.
            let is_new_load =
                !was_lossy && !is_presumed && self.rounds.packets() > NEW_LOAD * self.cut_window;
            (self.link).on_lost(packets, runs, self.may_drop() || is_new_load);
        }
        if self.link.is_heavy() {
            LossReason::HeavyLoss
        } else if !self.is_lossy() && !is_presumed {
            LossReason::Unexplained
        } else if self.is_above(MOST_FORGIVEN) {
            LossReason::AtLimit
        } else if (was_lossy || is_presumed) && self.has_standing_queue() {
            LossReason::BehindQueue
        } else {
            LossReason::Random
        }
    }

    /// A tunnel's first alarm waits for a second if nothing else points to a bottleneck. A real one
    /// soon raises another, and a false one would end the inner flows' slow starts for good.
    fn spares_alarm(&mut self) -> bool {
        let is_first = !std::mem::replace(&mut self.has_alarmed, true);
        is_first && self.is_presumed && self.limit.is_none() && !self.has_queue()
    }

    fn on_round(&mut self) {
        self.quiet_rounds = if self.is_loaded() {
            0
        } else {
            self.quiet_rounds.saturating_add(1)
        };
        self.review_presumption();
        // A queue that shows only far above a known limit is another link's.
        let is_this_link = !self.is_above(FAR_ABOVE);
        // The first rounds hold too few samples to show the jitter.
        if is_this_link && self.rounds.is_settled() {
            self.queue.on_level(self.rounds.last_level());
        }
        let shows_queue = is_this_link && self.queue.is_clear(self.rounds.lasting_level());
        self.aftermath_rounds = match shows_queue {
            true => AFTERMATH_ROUNDS,
            false => self.aftermath_rounds.saturating_sub(1),
        };
        // Loss that is over half as heavy with room to spare did not come from a limit.
        let own_loss = self.link.without_load().share;
        let was_link = self
            .limit
            .is_some_and(|limit| 2.0 * own_loss > limit.overflow);
        if (shows_queue || (was_link && self.is_lossy())) && self.limit.take().is_some() {
            log::debug!("the hidden limit is forgotten; a queue shows: {shows_queue}");
        }
        if self.excess.is_quiet() {
            self.link.end_round(self.rounds.window());
        }
    }

    fn review_presumption(&mut self) {
        let is_presumed = self.hears_reverse && self.link.is_mirrored();
        if is_presumed != self.is_presumed {
            log::debug!("the other direction bears out a lossy link: {is_presumed}");
        }
        // What was counted on trust is no proof against a clean other direction.
        if self.is_presumed && !is_presumed && self.link.is_reverse_clean() {
            self.link.forget_forward();
        }
        self.is_presumed = is_presumed;
        self.queue.expect_idle_rounds(is_presumed);
    }

    fn follow_route(&mut self) -> bool {
        let Some(trial) = &mut self.route_trial else {
            return false;
        };
        let route = trial.on_round(self.rounds.last_least(), self.rounds.last_packets());
        self.route_trial.take_if(|_| route != Route::Undecided);
        let Route::LongerBy(rise) = route else {
            return false;
        };
        log::debug!("the route has grown by {rise:?} since the outage");
        self.queue.raise_floor(rise);
        self.rounds.lower_levels(rise);
        true
    }

    fn on_excess(&mut self) {
        let depth = self.excess.deepest().max(self.rounds.recent_level());
        let met_queue = self.queue.is_clear(depth);
        log::debug!("an excess of loss has met a queue of {depth:?}; beyond jitter: {met_queue}");
        self.excess = Excess::default();
        self.link.discard_recent(met_queue);
        let (lost, share) = self.rounds.recent_loss();
        let allowed = match self.limit {
            _ if met_queue => return,
            Some(limit) if limit.is_raised => (2 * limit.allowed).min(UNPROVEN_CUTS.1),
            Some(limit) => limit.allowed,
            None if lost < OVERFLOW_PACKETS || share < OVERFLOW_SHARE => return,
            None => {
                // Its drops may have passed for the link's until now.
                self.link.forget_forward();
                self.aftermath_rounds = AFTERMATH_ROUNDS;
                UNPROVEN_CUTS.0
            }
        };
        let packets = self.rounds.delivered();
        log::debug!("a hidden limit lets {packets:.0} packets a round trip through");
        self.limit = Some(HiddenLimit {
            packets,
            overflow: self.limit.map_or(share, |limit| limit.overflow),
            unproven: 0,
            allowed,
            is_raised: false,
        });
    }

    fn test(&self) -> Test {
        let (runs, window) = (self.link.without_load().runs, self.rounds.window());
        if self.has_queue() {
            let is_deep = self.rounds.recent_level() >= self.base_rtt.mul_f64(CHEAP_QUEUE);
            let caution = if is_deep {
                Caution::CheapCut
            } else {
                Caution::Full
            };
            Test::sudden(runs, window, caution)
        } else {
            Test::sudden(runs.max(LEAST_USUAL), window, Caution::Full)
        }
    }

    /// Whether the path has lost packets that no bottleneck can have dropped.
    fn is_lossy(&self) -> bool {
        self.link.without_load().state == LinkState::Lossy
    }

    /// Whether a loss may be the bottleneck's, so that it says nothing of the link.
    fn may_drop(&self) -> bool {
        self.is_loaded() || (self.aftermath_rounds > 0 && !self.is_presumed)
    }

    /// Whether the bottleneck is near its capacity.
    fn is_loaded(&self) -> bool {
        self.has_queue() || self.is_above(ROOM)
    }

    /// Whether a queue shows, or just did: an AQM drops for a while after its queue has drained.
    pub fn has_queue(&self) -> bool {
        self.queue.depth().max(self.rounds.recent_level()) > self.queue.visible_depth()
    }

    /// A paced window leaves faster than its average, which builds a short queue on a link that it
    /// does not fill. That queue empties in every round trip.
    fn has_standing_queue(&self) -> bool {
        let depth = self.queue.depth().min(self.rounds.last_level());
        let may_be_pacing =
            self.rounds.last_least() < MIN_STANDING && depth < self.base_rtt.mul_f64(PACING_QUEUE);
        depth > self.queue.visible_depth() && !may_be_pacing
    }

    fn is_above(&self, share: f64) -> bool {
        (self.limit)
            .is_some_and(|limit| self.rounds.packets() > (share * limit.packets).max(LEAST_WINDOW))
    }

    fn rtt(&self) -> Duration {
        self.base_rtt + self.queue.depth()
    }
}
