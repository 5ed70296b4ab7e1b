//! How the window moves once slow start has ended. Windows are in packets.

mod constants;
mod cubic;
mod pico;
mod standing;

use std::time::Duration;

use crate::Algorithm;
pub(crate) use constants::{BETA, MIN_WINDOW};
pub(crate) use cubic::{Cubic, rtt_after_cut};
use pico::Pico;
pub(crate) use standing::{RateHistory, Standing};

#[derive(Clone, Debug)]
pub(crate) enum Avoidance {
    Reno,
    Cubic(Cubic),
    Pico(Pico),
}

impl Avoidance {
    pub(crate) fn new(algorithm: Algorithm, window: f64) -> Self {
        match algorithm {
            Algorithm::Reno => Self::Reno,
            Algorithm::Pico => Self::Pico(Pico::new(window)),
            _ => Self::Cubic(Cubic::new(window)),
        }
    }

    /// Takes over from a slow start that ended without loss.
    pub(crate) fn restart(&mut self, window: f64) {
        match self {
            Self::Reno => {}
            Self::Cubic(cubic) => *cubic = Cubic::new(window),
            Self::Pico(pico) => *pico = Pico::new(window),
        }
    }

    /// The window after `acked` packets, `elapsed` after the last acknowledgment.
    pub(crate) fn grow(
        &mut self,
        window: f64,
        acked: f64,
        elapsed: Duration,
        rtt: Duration,
    ) -> f64 {
        match self {
            Self::Reno => window + acked / window,
            Self::Cubic(cubic) => cubic.grow(window, acked, elapsed, rtt),
            Self::Pico(pico) => pico.grow(window, acked, rtt),
        }
    }

    /// Lets time pass during recovery.
    pub(crate) fn wait(&mut self, elapsed: Duration) {
        if let Self::Cubic(cubic) = self {
            cubic.wait(elapsed);
        }
    }

    /// The window after a congestion event.
    pub(crate) fn cut(&mut self, window: f64) -> f64 {
        match self {
            Self::Reno => (window / 2.0).max(MIN_WINDOW),
            Self::Cubic(cubic) => cubic.cut(window, 1.0),
            Self::Pico(pico) => pico.cut(window),
        }
    }
}
