//! BBR in the manner of version 1 (Cardwell et al., 2016): it paces at the measured delivery rate,
//! and a link's own loss never slows it. Congestion [`bound`]s the data in flight, as in later
//! versions. Windows are in packets, rates in packets a second.

mod bound;
mod carrier;
mod model;
mod response;

use std::ops::Range;
use std::time::{Duration, Instant};

use sidekick_attribution::LossReasons;

use crate::delivery::Delivery;
use crate::filter::{Plateau, RecentMax};
use crate::loss_filter::LossFilter;
use crate::slow_start::{self, SlowStart, Step};
use crate::{ExitReason, Phase, Rtt, Settings, SlowStartKind};
use bound::{InflightBound, Undo};
use model::Model;

/// 2 / ln 2, the least gain that doubles the delivery rate each round.
const STARTUP_GAIN: f64 = 2.885;
/// Empties the queue of a slow start, or of a fall in capacity, in about a round trip.
const DRAIN_GAIN: f64 = 0.5;
/// Draining gives up after this many rounds: the queue is then another flow's.
const DRAIN_ROUNDS: u32 = 3;
const PROBE_GAIN: f64 = 1.25;
const YIELD_GAIN: f64 = 0.75;
/// With one round to probe and one to yield, this makes version 1's cycle of eight.
const CRUISE_ROUNDS: u32 = 6;
/// A probe that raised the rate by half of what it tried for is repeated at once.
const PROBE_SUCCESS: f64 = 1.125;
/// The window, in bandwidth-delay products.
const WINDOW_GAIN: f64 = 2.0;
/// What each of two flows is due.
const EVEN_SHARE: f64 = 0.5;
/// The pacer sends, and hosts read, about a millisecond's packets at a time.
const BATCHING: Duration = Duration::from_millis(3);
/// Keeps delayed acknowledgments coming.
const MIN_WINDOW: f64 = 4.0;
/// The least round-trip time is measured with this share of the path filled, as in version 2.
/// Version 1's four packets would stall the flow.
const PROBE_RTT_SHARE: f64 = 0.5;
/// Long enough for the flows on a link to overlap in it.
const PROBE_RTT_TIME: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(crate) struct Bbr {
    model: Model,
    window: f64,
    state: State,
    /// When the state began.
    since: Option<Instant>,
    /// Whole round trips in the state, and when the present one began.
    rounds: u32,
    round_start: Option<Instant>,
    /// When the last probe was sent, whose losses may be its own doing.
    probe: Option<Range<Instant>>,
    rate_before_probe: f64,
    /// Packets sent up to this time were held back to measure the round trip.
    held_until: Option<Instant>,
    rtt: Option<Rtt>,
    slow_start_kind: SlowStartKind,
    filter: LossFilter,
    bound: Option<InflightBound>,
    undo: Option<Undo>,
    /// It is a tunnel's connection.
    is_carrier: bool,
    /// The most packets in flight in this round and the last.
    in_flight: RecentMax<2>,
}

#[derive(Debug)]
enum State {
    Startup(Box<dyn SlowStart>, Plateau),
    Drain,
    Probe,
    Yield,
    Cruise,
    ProbeRtt { least: Duration },
}

impl Bbr {
    pub(crate) fn new(settings: Settings, window: f64) -> Self {
        let slow_start = settings.slow_start;
        Self {
            model: Model::default(),
            window: window.max(MIN_WINDOW),
            state: State::startup(slow_start),
            since: None,
            rounds: 0,
            round_start: None,
            probe: None,
            rate_before_probe: 0.0,
            held_until: None,
            rtt: None,
            slow_start_kind: slow_start,
            filter: match settings.carries_flows {
                true => LossFilter::presuming_loss(),
                false => LossFilter::default(),
            },
            bound: None,
            undo: None,
            is_carrier: settings.carries_flows,
            in_flight: RecentMax::default(),
        }
    }

    pub(crate) fn window(&self) -> f64 {
        let bound = self
            .bound
            .as_ref()
            .map_or(f64::INFINITY, InflightBound::packets);
        let allowed = match self.state {
            State::ProbeRtt { .. } => bound.min(PROBE_RTT_SHARE * self.model.bdp()),
            _ => bound,
        };
        self.window.min(allowed.max(MIN_WINDOW))
    }

    pub(crate) fn phase(&self) -> Phase {
        match self.state {
            State::Startup(..) => Phase::SlowStart,
            _ => Phase::Avoidance,
        }
    }

    pub(crate) fn packet_rate(&self) -> Option<f64> {
        let gain = match &self.state {
            State::Startup(slow_start, _) => {
                let rtt = self.rtt?.smoothed.max(self.model.min_rtt());
                let more = if self.is_carrier {
                    carrier::PACING_GAIN
                } else {
                    1.0
                };
                return Some(more * slow_start.pacing_gain() * self.window / rtt.as_secs_f64());
            }
            State::Drain => DRAIN_GAIN,
            State::Probe => PROBE_GAIN,
            State::Yield => YIELD_GAIN,
            State::Cruise | State::ProbeRtt { .. } => 1.0,
        };
        // With less, ACKs would be too rare to show that the path has recovered.
        let least = MIN_WINDOW / 2.0 / self.rtt?.smoothed.max(BATCHING).as_secs_f64();
        Some((gain * self.model.sending_rate()).max(least))
    }

    pub(crate) fn slow_start(&mut self) -> Option<&mut dyn SlowStart> {
        match &mut self.state {
            State::Startup(slow_start, _) => Some(slow_start.as_mut()),
            _ => None,
        }
    }

    pub(crate) fn on_sent(&mut self, packets: f64) {
        self.filter.on_sent(packets);
    }

    pub(crate) fn on_reverse(&mut self, delivered: u64, lost: u64) {
        self.filter.on_reverse(delivered, lost);
    }

    /// Says why slow start ended, if this acknowledgment ended it.
    pub(crate) fn on_acked(&mut self, delivery: &Delivery) -> Option<ExitReason> {
        self.rtt = Some(delivery.rtt);
        self.filter.on_acked(delivery);
        // Inner flows that begin later would otherwise have to wait for the bound to grow.
        let is_light = delivery.app_limited && self.in_flight.get() < carrier::LEAST_LOAD;
        if self.is_carrier && is_light && self.filter.has_room() {
            self.lift_bound(delivery.now, f64::INFINITY);
        }
        if delivery.starts_round {
            self.in_flight.next_round();
        }
        self.in_flight.add(delivery.in_flight + delivery.packets);
        self.bound
            .take_if(|bound| bound.is_provisional && !self.model.has_standing_queue());
        if let Some(bound) = &mut self.bound {
            bound.on_acked(delivery, self.in_flight.get());
        }
        let held_back = delivery.app_limited
            || matches!(self.state, State::ProbeRtt { .. })
            || self.held_until.is_some_and(|at| delivery.sent_at <= at);
        self.model.on_acked(delivery, held_back, self.window);
        self.count(delivery.packets, delivery.sent_at, false);
        if self.phase() == Phase::SlowStart {
            let exit = self.start_up(delivery)?;
            self.enter(delivery.now, State::Drain);
            return Some(exit);
        }
        if self.round_start.is_none_or(|at| delivery.sent_at >= at) {
            self.round_start = Some(delivery.now);
            self.rounds += 1;
        }
        if let Some(next) = self.next_state(delivery) {
            self.enter(delivery.now, next);
        }
        let mut limit = self.target(WINDOW_GAIN);
        // Behind a neighbour's queue that limit shrinks with our rate. The bound is the judge then.
        if self.bound.is_some() {
            limit = limit.max(self.window_for(EVEN_SHARE, &delivery.rtt));
        }
        self.window = (self.window + delivery.packets).min(limit);
        None
    }

    pub(crate) fn has_queue(&self) -> bool {
        self.filter.has_queue()
    }

    pub(crate) fn loss_reasons(&self) -> Option<LossReasons> {
        Some(self.filter.reasons())
    }

    /// The model stays, so the window is back within a few round trips if the path is.
    pub(crate) fn on_persistent_congestion(&mut self) {
        self.window = MIN_WINDOW;
    }

    fn count(&mut self, packets: f64, sent_at: Instant, lost: bool) {
        let probed = match self.state {
            State::Startup(..) | State::Drain => true,
            State::Probe => self.since.is_some_and(|at| sent_at >= at),
            _ => self.probe.as_ref().is_some_and(|at| at.contains(&sent_at)),
        };
        if !probed {
            self.model.count(packets, lost);
        }
    }

    /// The slow start sets the growth. Loss does not end it here, so a flat delivery rate does.
    fn start_up(&mut self, delivery: &Delivery) -> Option<ExitReason> {
        let (limit, full_limit) = (self.target(STARTUP_GAIN), self.target(WINDOW_GAIN));
        let State::Startup(slow_start, plateau) = &mut self.state else {
            return None;
        };
        // Inner flows that fill the path are held back by its queue, and not by their own choice.
        let is_full = self.is_carrier
            && self.filter.has_queue()
            && self.in_flight.get() >= carrier::LEAST_LOAD;
        if delivery.starts_round && (is_full || !delivery.app_limited) {
            plateau.on_round(self.model.delivery_rate());
        }
        let queued = delivery.rtt.latest > delivery.rtt.min + delivery.rtt.min / 4;
        let bounded = queued || delivery.app_limited || plateau.has_begun();
        match slow_start.on_acked(delivery, self.window) {
            Step::Exit { reason, .. } => return Some(reason),
            Step::Grow(by) if bounded => {
                self.window = (self.window + by).min(limit.max(self.window))
            }
            Step::Grow(by) => self.window += by,
        }
        if is_full {
            self.window = self.window.min(full_limit);
        } else if self.is_carrier && delivery.app_limited {
            self.window = self.window.max(carrier::HEADROOM * self.in_flight.get());
        }
        plateau.is_certain().then_some(ExitReason::Plateau)
    }

    fn next_state(&mut self, delivery: &Delivery) -> Option<State> {
        let now = delivery.now;
        let drained = delivery.in_flight <= self.model.bdp().max(MIN_WINDOW);
        let gained = self.model.delivery_rate() > PROBE_SUCCESS * self.rate_before_probe;
        let fell = self.model.delivery_rate() < YIELD_GAIN * self.rate_before_probe;
        match &mut self.state {
            State::ProbeRtt { least } => {
                *least = delivery.rtt.latest.min(*least);
                // One round empties the queue, and the packets of the next one show it.
                let done =
                    self.rounds >= 2 && self.since.is_none_or(|at| now >= at + PROBE_RTT_TIME);
                done.then(|| {
                    self.model.set_min_rtt(now, *least);
                    self.held_until = Some(now);
                    State::Cruise
                })
            }
            _ if self.model.min_rtt_is_stale(now) => Some(State::ProbeRtt {
                least: delivery.rtt.latest,
            }),
            State::Drain if drained || self.rounds >= DRAIN_ROUNDS => Some(State::Cruise),
            State::Probe if self.rounds >= 1 => Some(State::Yield),
            State::Yield if drained || self.rounds >= 1 => Some(State::Cruise),
            State::Cruise if fell => Some(State::Drain),
            State::Cruise if gained || self.rounds >= CRUISE_ROUNDS => Some(State::Probe),
            _ => None,
        }
    }

    fn enter(&mut self, now: Instant, state: State) {
        if matches!(self.state, State::Probe) {
            self.probe = self.since.map(|since| since..now);
        }
        if matches!(state, State::Probe | State::Drain) {
            self.rate_before_probe = self.model.delivery_rate();
        }
        self.state = state;
        self.since = Some(now);
        self.round_start = Some(now);
        self.rounds = 0;
    }

    /// The window that would carry this share of the best rate so far, behind the present queue.
    fn window_for(&self, share: f64, rtt: &Rtt) -> f64 {
        share * self.filter.best_rate() * rtt.smoothed.as_secs_f64()
    }

    fn target(&self, gain: f64) -> f64 {
        let batches = self.model.sending_rate() * BATCHING.as_secs_f64();
        (gain * self.model.bdp() + batches + self.model.ack_burst()).max(MIN_WINDOW)
    }
}

impl State {
    fn startup(kind: SlowStartKind) -> Self {
        Self::Startup(slow_start::new(kind), Plateau::default())
    }
}
