//! Random loss, as a two-state Gilbert-Elliott chain that steps once a packet.

use fastrand::Rng;
use sidekick_units::Share;

/// The bad state loses every packet and the good state none. For independent loss, the next state
/// does not depend on the present one.
#[derive(Debug)]
pub(super) struct Loss {
    after_arrival: f64,
    after_loss: f64,
    /// The chance that the next packet is lost.
    chance: f64,
    rng: Rng,
}

impl Loss {
    pub(super) fn new(Share(mean): Share, burst: Option<f64>, rng: Rng) -> Self {
        let (after_arrival, after_loss) = match burst {
            // Bursts end with chance 1 / burst, and begin as often as they end.
            Some(burst) => (mean / (1.0 - mean) / burst, 1.0 - 1.0 / burst),
            None => (mean, mean),
        };
        Self {
            after_arrival,
            after_loss,
            chance: mean,
            rng,
        }
    }

    pub(super) fn is_lost(&mut self) -> bool {
        let lost = self.rng.f64() < self.chance;
        self.chance = if lost {
            self.after_loss
        } else {
            self.after_arrival
        };
        lost
    }
}
