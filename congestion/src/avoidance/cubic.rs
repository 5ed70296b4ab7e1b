//! CUBIC (RFC 9438), with PACUBIC's share r as a parameter; r = 1 is the RFC's algorithm.

use std::time::Duration;

use super::constants::{BETA, C, MIN_WINDOW};
use super::standing::Standing;
use crate::Rtt;

/// The most that a cut keeps where the queue is short, as for an AQM's marks (RFC 8511, section 3.1).
const MAX_BETA: f64 = 0.85;
/// The least that a cut keeps where the queue is deep, as in Reno.
const MIN_BETA: f64 = 0.5;

#[derive(Clone, Debug)]
pub(crate) struct Cubic {
    /// PACUBIC's r: the share of the window that the last loss concerned.
    share: f64,
    /// The curve regains its plateau at the pace that suits a cut to this share.
    beta: f64,
    /// The curve's plateau.
    w_max: f64,
    /// The window just before the last cut.
    w_prior: f64,
    /// What Reno's window would be.
    w_est: f64,
    /// Seconds from the cut to the plateau.
    k: f64,
    /// Seconds since the cut, not counting those in which the window was not in use.
    t: f64,
}

impl Cubic {
    /// Starts on the plateau, as after a slow start that ended without loss (section 4.10).
    pub(crate) fn new(window: f64) -> Self {
        Self {
            share: 1.0,
            beta: BETA,
            w_max: window,
            w_prior: window,
            w_est: window,
            k: 0.0,
            t: 0.0,
        }
    }

    pub(crate) fn cut(&mut self, window: f64, share: f64) -> f64 {
        let beta = 1.0 - share * (1.0 - BETA);
        (self.share, self.beta) = (share, BETA);
        self.reduce(window, beta, self.fast_convergence(window, beta))
    }

    /// The cut of `auto` and `bbr`, which moves two flows toward an even split sooner than CUBIC's.
    pub(crate) fn cut_by_standing(&mut self, window: f64, rtt: &Rtt, standing: Standing) -> f64 {
        (self.share, self.beta) = (1.0, BETA);
        let emptying =
            |delay: Duration| rtt.min.as_secs_f64() / delay.as_secs_f64().max(f64::EPSILON);
        match standing {
            // It cuts by about what empties the queue, as H-TCP does, so that a short one leaves the
            // link busy. Growth slows to match, which keeps CUBIC's average for any loss rate.
            Standing::Unchallenged => {
                self.beta = emptying(rtt.latest.max(rtt.smoothed)).clamp(BETA, MAX_BETA);
                self.reduce(window, self.beta, window)
            }
            // It gives up its part of a deep queue, which costs the link nothing. It does not hurry
            // back to its old window, so the neighbour gets half of the room.
            Standing::Larger => {
                let beta = emptying(rtt.latest.min(rtt.smoothed)).clamp(MIN_BETA, BETA);
                self.reduce(window, beta, beta * window)
            }
            Standing::Even => self.cut(window, 1.0),
            // A neighbour that grows faster than CUBIC would otherwise keep most of the link.
            Standing::Smaller => self.reduce(window, MAX_BETA, window),
        }
    }

    /// The next plateau. A flow that is losing ground makes room sooner (section 4.7).
    fn fast_convergence(&self, window: f64, beta: f64) -> f64 {
        if window < self.w_max {
            window * (1.0 + beta) / 2.0
        } else {
            window
        }
    }

    fn reduce(&mut self, window: f64, beta: f64, plateau: f64) -> f64 {
        let after = (window * beta).max(MIN_WINDOW);
        self.w_max = plateau;
        self.w_prior = window;
        self.w_est = after;
        self.k = ((self.w_max - after).max(0.0) / self.steepness()).cbrt();
        self.t = 0.0;
        after
    }

    pub(crate) fn wait(&mut self, elapsed: Duration) {
        self.t += elapsed.as_secs_f64();
    }

    /// Sections 4.3 to 4.5. `rtt` is that of the segment where the last loss was.
    pub(crate) fn grow(
        &mut self,
        window: f64,
        acked: f64,
        elapsed: Duration,
        rtt: Duration,
    ) -> f64 {
        self.wait(elapsed);
        let alpha = if self.w_est < self.w_prior {
            // This matches Reno's average rate.
            3.0 * (1.0 - self.beta) / (1.0 + self.beta)
        } else {
            1.0
        };
        // Reno gains alpha each round trip of that segment, which is 1/r times each whole one.
        self.w_est += (alpha * acked / (self.share * window)).min(acked);
        if self.curve(self.t) < self.w_est {
            return window.max(self.w_est);
        }
        let target = self
            .curve(self.t + rtt.as_secs_f64())
            .clamp(window, 1.5 * window);
        let step = (target - window) * (acked / (self.share * window)).min(1.0);
        window + step.min(acked)
    }

    fn curve(&self, t: f64) -> f64 {
        // Past the plateau it looks for new capacity, which the size of the cut says nothing of.
        let steepness = if t < self.k {
            self.steepness()
        } else {
            C / self.share.powi(3)
        };
        steepness * (t - self.k).powi(3) + self.w_max
    }

    fn steepness(&self) -> f64 {
        C * (1.0 - self.beta) / (1.0 - BETA) / self.share.powi(3)
    }
}

/// The round trip that a cut leaves: a shorter queue, or none.
pub(crate) fn rtt_after_cut(rtt: &Rtt) -> Duration {
    rtt.min.max(rtt.latest.mul_f64(BETA))
}
