//! Dispatches to the loss-based controller or to BBR. Windows are in packets.

use std::time::Instant;

use sidekick_attribution::LossReasons;

use crate::bbr::Bbr;
use crate::delivery::Delivery;
use crate::loss_based::LossBased;
use crate::slow_start::SlowStart;
use crate::{Algorithm, ExitReason, Loss, Phase, Settings};

#[derive(Debug)]
pub(crate) enum Engine {
    LossBased(Box<LossBased>),
    Bbr(Box<Bbr>),
}

macro_rules! either {
    ($self:ident, $engine:ident => $call:expr) => {
        match $self {
            Self::LossBased($engine) => $call,
            Self::Bbr($engine) => $call,
        }
    };
}

impl Engine {
    pub(crate) fn new(settings: Settings, window: f64) -> Self {
        match settings.algorithm {
            Algorithm::Bbr => Self::Bbr(Box::new(Bbr::new(settings, window))),
            _ => Self::LossBased(Box::new(LossBased::new(settings, window))),
        }
    }

    pub(crate) fn window(&self) -> f64 {
        either!(self, engine => engine.window())
    }

    pub(crate) fn phase(&self) -> Phase {
        either!(self, engine => engine.phase())
    }

    /// Packets a second, once the round-trip time is known.
    pub(crate) fn packet_rate(&self) -> Option<f64> {
        either!(self, engine => engine.packet_rate())
    }

    /// The slow start, while it runs.
    pub(crate) fn slow_start(&mut self) -> Option<&mut dyn SlowStart> {
        either!(self, engine => engine.slow_start())
    }

    /// `in_flight` includes the new `packets`.
    pub(crate) fn on_sent(&mut self, now: Instant, packets: f64, in_flight: f64) {
        if let Some(slow_start) = self.slow_start() {
            slow_start.on_sent(now, packets);
        }
        match self {
            Self::LossBased(engine) => engine.on_sent(now, packets, in_flight),
            Self::Bbr(engine) => engine.on_sent(packets),
        }
    }

    /// Says why slow start ended, if its own rule ended it just now.
    pub(crate) fn on_acked(&mut self, delivery: &Delivery) -> Option<ExitReason> {
        either!(self, engine => engine.on_acked(delivery))
    }

    pub(crate) fn on_lost(&mut self, now: Instant, packets: f64, loss: &Loss) {
        either!(self, engine => engine.on_lost(now, packets, loss));
    }

    pub(crate) fn on_congestion_experienced(&mut self, now: Instant, sent_at: Instant) {
        either!(self, engine => engine.on_congestion_experienced(now, sent_at));
    }

    pub(crate) fn loss_reasons(&self) -> Option<LossReasons> {
        either!(self, engine => engine.loss_reasons())
    }

    pub(crate) fn has_queue(&self) -> bool {
        matches!(self, Self::Bbr(engine) if engine.has_queue())
    }

    pub(crate) fn on_reverse(&mut self, delivered: u64, lost: u64) {
        if let Self::Bbr(engine) = self {
            engine.on_reverse(delivered, lost);
        }
    }

    pub(crate) fn on_spurious_loss(&mut self, packets: f64) {
        either!(self, engine => engine.on_spurious_loss(packets));
    }

    pub(crate) fn on_persistent_congestion(&mut self) {
        either!(self, engine => engine.on_persistent_congestion());
    }

    /// BBR starts up from the present window, since it has yet to measure the path.
    pub(crate) fn switch(&mut self, settings: Settings) {
        let (window, phase) = (self.window(), self.phase());
        match (&mut *self, settings.algorithm) {
            (Self::Bbr(_), Algorithm::Bbr) if phase != Phase::SlowStart => {}
            (_, Algorithm::Bbr) => *self = Self::new(settings, window),
            (Self::LossBased(engine), _) => engine.switch(settings),
            (Self::Bbr(_), _) => {
                let mut engine = LossBased::new(settings, window);
                if phase != Phase::SlowStart {
                    engine.begin_avoidance();
                }
                *self = Self::LossBased(Box::new(engine));
            }
        }
    }
}
