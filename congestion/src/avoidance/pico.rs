//! Pico, from Quicly: linear growth at the faster of Reno's rate and CUBIC's average rate.

use std::time::Duration;

use super::constants::{BETA, C, MIN_WINDOW};

/// CUBIC's cycle over K. Fast convergence shortens every other one, and this is Quicly's mean.
const CYCLE: f64 = 1.447;

#[derive(Clone, Debug)]
pub(crate) struct Pico {
    /// The window before the last cut.
    peak: f64,
    /// Packets acknowledged for each packet gained. It is fixed once for each episode of loss.
    acked_per_increase: Option<f64>,
}

impl Pico {
    pub(crate) fn new(peak: f64) -> Self {
        Self {
            peak,
            acked_per_increase: None,
        }
    }

    pub(crate) fn cut(&mut self, window: f64) -> f64 {
        *self = Self::new(window);
        (window * BETA).max(MIN_WINDOW)
    }

    pub(crate) fn grow(&mut self, window: f64, acked: f64, rtt: Duration) -> f64 {
        let acked_per_increase = self.acked_per_increase.get_or_insert_with(|| {
            let k = ((1.0 - BETA) * self.peak / C).cbrt();
            let cubic = CYCLE * k / ((1.0 - BETA) * rtt.as_secs_f64());
            // Never faster than slow start.
            cubic.min(BETA * self.peak).max(1.0)
        });
        window + acked / *acked_per_increase
    }
}
