//! A window that grows by a slow start, then by an avoidance algorithm, and shrinks on loss.

use std::time::{Duration, Instant};

use sidekick_attribution::LossReasons;

use crate::avoidance::{Avoidance, MIN_WINDOW, rtt_after_cut};
use crate::delivery::Delivery;
use crate::loss_filter::{LossFilter, Verdict};
use crate::pacubic::NearLimit;
use crate::slow_start::{self, SlowStart, Step};
use crate::{Algorithm, Cause, ExitReason, Loss, Phase, Rtt, Settings, SlowStartKind};

/// Headroom for swings of the round-trip time (RFC 9002, section 7.7).
const AVOIDANCE_PACING_GAIN: f64 = 1.25;
/// While the window drains, one packet leaves for three acknowledged (SEARCH 4.0).
const DRAIN_SHARE: f64 = 2.0 / 3.0;
/// Keeps the pacing rate finite where the round trip is too short to measure.
const MIN_PACING_RTT: Duration = Duration::from_micros(10);

/// Windows here are in packets.
#[derive(Debug)]
pub(crate) struct LossBased {
    window: f64,
    mode: Mode,
    avoidance: Avoidance,
    near_limit: Option<NearLimit>,
    /// What `auto` adds to CUBIC.
    filter: Option<Box<LossFilter>>,
    /// Losses of packets sent up to this time cause no further cut (RFC 9002, section 7.3.2).
    recovery_start: Option<Instant>,
    undo: Option<Undo>,
    /// Of the window before the last cut, the packets not known to be lost. `auto` keeps within it.
    survivors: f64,
    /// When the sender last had enough in flight to test the window.
    used_at: Option<Instant>,
    acked_at: Option<Instant>,
    rtt: Option<Rtt>,
    slow_start_kind: SlowStartKind,
}

#[derive(Debug)]
enum Mode {
    /// Ends at the slow start threshold, or earlier by its own rule or a loss.
    SlowStart {
        algorithm: Box<dyn SlowStart>,
        ssthresh: f64,
    },
    /// Lowers the window gradually after a slow start has overshot.
    Drain {
        target: f64,
    },
    Recovery,
    Avoidance,
}

/// The state before the last cut, kept until its losses prove real (RFC 9438, section 4.9).
#[derive(Debug)]
struct Undo {
    window: f64,
    avoidance: Avoidance,
    in_slow_start: bool,
    lost: f64,
}

impl LossBased {
    pub(crate) fn new(settings: Settings, window: f64) -> Self {
        let window = window.max(MIN_WINDOW);
        Self {
            window,
            mode: Mode::slow_start(settings.slow_start, f64::INFINITY),
            avoidance: Avoidance::new(settings.algorithm, window),
            near_limit: None,
            filter: filter_of(settings),
            recovery_start: None,
            undo: None,
            survivors: f64::INFINITY,
            used_at: None,
            acked_at: None,
            rtt: None,
            slow_start_kind: settings.slow_start,
        }
    }

    pub(crate) fn window(&self) -> f64 {
        self.near_limit
            .as_ref()
            .map_or(self.window, |limit| limit.window().min(self.window))
    }

    pub(crate) fn phase(&self) -> Phase {
        match self.mode {
            Mode::SlowStart { .. } => Phase::SlowStart,
            Mode::Recovery => Phase::Recovery,
            Mode::Drain { .. } | Mode::Avoidance => Phase::Avoidance,
        }
    }

    /// Packets a second, once the round-trip time is known.
    pub(crate) fn packet_rate(&self) -> Option<f64> {
        let packets = match &self.mode {
            Mode::SlowStart {
                algorithm,
                ssthresh,
            } => (algorithm.pacing_gain() * self.window()).min(*ssthresh),
            _ => AVOIDANCE_PACING_GAIN * self.window(),
        };
        Some(packets / self.rtt?.smoothed.max(MIN_PACING_RTT).as_secs_f64())
    }

    pub(crate) fn slow_start(&mut self) -> Option<&mut dyn SlowStart> {
        match &mut self.mode {
            Mode::SlowStart { algorithm, .. } => Some(algorithm.as_mut()),
            _ => None,
        }
    }

    pub(crate) fn on_sent(&mut self, now: Instant, packets: f64, in_flight: f64) {
        if let Some(filter) = &mut self.filter {
            filter.on_sent(packets);
        }
        // A paced sender seldom has its whole window in flight, especially in slow start.
        let share = if self.phase() == Phase::SlowStart {
            0.5
        } else {
            0.75
        };
        if in_flight >= share * self.window.floor() {
            self.used_at = Some(now);
        }
    }

    pub(crate) fn on_acked(&mut self, ack: &Delivery) -> Option<ExitReason> {
        let Delivery { now, packets, .. } = *ack;
        self.rtt = Some(ack.rtt);
        if let Some(filter) = &mut self.filter {
            filter.on_acked(ack);
        }
        // Time spent idle must not move CUBIC along its curve.
        let elapsed = self.acked_at.replace(now).map_or(Duration::ZERO, |at| {
            now.saturating_duration_since(at).min(ack.rtt.smoothed)
        });
        if let Some(limit) = &mut self.near_limit {
            limit.on_acked(packets, elapsed, self.window);
        }
        if matches!(self.mode, Mode::Recovery) && !self.in_recovery_period(ack.sent_at) {
            self.mode = Mode::Avoidance;
        }
        // A window that is not in use has not been tested (RFC 9002, section 7.8).
        let used = self
            .used_at
            .is_some_and(|at| at + ack.rtt.smoothed >= ack.sent_at);
        match &mut self.mode {
            Mode::SlowStart {
                algorithm,
                ssthresh,
            } => match algorithm.on_acked(ack, self.window) {
                Step::Grow(_) if !used => {}
                Step::Grow(by) if self.window + by < *ssthresh => self.window += by,
                Step::Grow(_) => {
                    self.window = self.window.max(*ssthresh);
                    self.begin_avoidance();
                }
                Step::Exit { window, reason } => {
                    if let Some((filter, rate)) = self.filter.as_mut().zip(algorithm.capacity(true))
                    {
                        filter.on_capacity(rate);
                    }
                    self.drain(window.max(MIN_WINDOW), 0.0);
                    return Some(reason);
                }
            },
            &mut Mode::Drain { target } => self.drain(target, packets),
            Mode::Recovery => self.avoidance.wait(elapsed),
            Mode::Avoidance if used => {
                self.window = self
                    .avoidance
                    .grow(self.window, packets, elapsed, ack.rtt.smoothed);
            }
            Mode::Avoidance => {}
        }
        None
    }

    pub(crate) fn on_lost(&mut self, now: Instant, packets: f64, loss: &Loss) {
        let verdict = match (&mut self.filter, loss.cause) {
            (Some(filter), _) => filter.on_lost(now, packets, loss),
            (None, Cause::NearLink { near_rtt }) => {
                return self.on_near_link_loss(now, loss.sent_at, near_rtt);
            }
            (None, _) => Verdict::Congestion,
        };
        match verdict {
            Verdict::Placed => {}
            Verdict::Random if !self.needs_loss_to_stop() => {}
            Verdict::Cleared { ssthresh } if !self.needs_loss_to_stop() => {
                self.mode = Mode::slow_start(self.slow_start_kind, ssthresh);
                self.undo = None;
            }
            _ if self.in_recovery_period(loss.sent_at) => {
                self.add_to_last_cut(now, packets, verdict)
            }
            _ => self.cut(now, packets),
        }
    }

    /// A CE mark is congestion for certain, so its cut is never undone (RFC 9438, section 4.9).
    pub(crate) fn on_congestion_experienced(&mut self, now: Instant, sent_at: Instant) {
        if !self.in_recovery_period(sent_at) {
            self.cut(now, 0.0);
        }
        self.undo = None;
    }

    pub(crate) fn loss_reasons(&self) -> Option<LossReasons> {
        self.filter.as_ref().map(|filter| filter.reasons())
    }

    pub(crate) fn on_spurious_loss(&mut self, packets: f64) {
        let Some(undo) = &mut self.undo else { return };
        undo.lost -= packets;
        // The margin only absorbs rounding.
        if let Some(undo) = self.undo.take_if(|undo| undo.lost < 1e-6) {
            self.window = self.window.max(undo.window);
            self.avoidance = undo.avoidance;
            self.mode = if undo.in_slow_start {
                Mode::slow_start(self.slow_start_kind, f64::INFINITY)
            } else {
                Mode::Avoidance
            };
        }
    }

    pub(crate) fn on_persistent_congestion(&mut self) {
        self.mode = Mode::slow_start(SlowStartKind::Standard, self.window);
        self.window = MIN_WINDOW;
        self.undo = None;
    }

    pub(crate) fn switch(&mut self, settings: Settings) {
        self.avoidance = Avoidance::new(settings.algorithm, self.window);
        self.filter = filter_of(settings);
        self.slow_start_kind = settings.slow_start;
        self.undo = None;
        if let Mode::SlowStart { ssthresh, .. } = self.mode {
            self.mode = Mode::slow_start(settings.slow_start, ssthresh);
        }
    }

    fn on_near_link_loss(&mut self, now: Instant, sent_at: Instant, near: Duration) {
        let window = self.window();
        let rtt = self.rtt.map_or(near, |rtt| rtt.smoothed);
        self.near_limit
            .get_or_insert_with(|| NearLimit::new(window))
            .on_near_loss(now, sent_at, window, near, rtt);
    }

    fn cut(&mut self, now: Instant, lost: f64) {
        let (window, in_slow_start) = (self.window(), self.phase() == Phase::SlowStart);
        self.undo = Some(Undo {
            window: self.window,
            avoidance: self.avoidance.clone(),
            in_slow_start,
            lost,
        });
        self.recovery_start = Some(now);
        self.survivors = f64::INFINITY;
        if let Some(filter) = &mut self.filter {
            filter.on_cut(now);
        }
        let has_queue = self.filter.as_deref().is_some_and(LossFilter::has_queue);
        let capacity = self
            .slow_start()
            .and_then(|start| start.capacity(has_queue));
        if let Some((capacity, rtt)) = capacity.zip(self.rtt) {
            if let Some(filter) = &mut self.filter {
                filter.on_capacity(capacity);
            }
            return self.settle_at(capacity * rtt_after_cut(&rtt).as_secs_f64());
        }
        self.window = match (&mut self.avoidance, &mut self.filter, &self.rtt) {
            (Avoidance::Cubic(cubic), Some(filter), Some(rtt)) if !in_slow_start => {
                cubic.cut_by_standing(window, rtt, filter.standing(window, rtt))
            }
            (avoidance, ..) => avoidance.cut(window),
        };
        if self.filter.is_some() {
            self.survivors = window - lost;
        }
        if let Mode::Drain { target } = self.mode {
            self.lower_to(target);
        }
        self.mode = Mode::Recovery;
    }

    /// Ends a slow start that has measured the path. Its bursts can overflow a short queue long
    /// before the path is full, so the window may have yet to double up to `target`.
    fn settle_at(&mut self, target: f64) {
        if target > self.window {
            self.mode = Mode::slow_start(SlowStartKind::Standard, target);
        } else {
            self.lower_to(target);
            self.mode = Mode::Recovery;
        }
    }

    /// One cut is too little where a policer's bucket has let the window far past the path's.
    fn add_to_last_cut(&mut self, now: Instant, lost: f64, verdict: Verdict) {
        if let Some(undo) = &mut self.undo {
            undo.lost += lost;
        }
        self.survivors -= lost;
        if matches!(verdict, Verdict::Unexplained | Verdict::Congestion)
            && self.survivors < self.window
        {
            self.lower_to(self.survivors);
            // What was sent under the larger window belongs to this cut too.
            self.recovery_start = Some(now);
        }
    }

    fn lower_to(&mut self, target: f64) {
        if target < self.window {
            self.window = target.max(MIN_WINDOW);
            self.avoidance.restart(self.window);
        }
    }

    fn needs_loss_to_stop(&self) -> bool {
        matches!(&self.mode, Mode::SlowStart { algorithm, .. } if !algorithm.bounds_itself())
    }

    fn drain(&mut self, target: f64, acked: f64) {
        self.window = (self.window - DRAIN_SHARE * acked).max(target);
        if self.window > target {
            self.mode = Mode::Drain { target };
        } else {
            self.begin_avoidance();
        }
    }

    pub(crate) fn begin_avoidance(&mut self) {
        self.avoidance.restart(self.window);
        self.mode = Mode::Avoidance;
    }

    fn in_recovery_period(&self, sent_at: Instant) -> bool {
        self.recovery_start.is_some_and(|at| sent_at <= at)
    }
}

impl Mode {
    fn slow_start(kind: SlowStartKind, ssthresh: f64) -> Self {
        Self::SlowStart {
            algorithm: slow_start::new(kind),
            ssthresh,
        }
    }
}

fn filter_of(settings: Settings) -> Option<Box<LossFilter>> {
    (settings.algorithm == Algorithm::Auto).then(Box::default)
}
