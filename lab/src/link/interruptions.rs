//! Handovers and outages: the times in which a link carries nothing, and its delay between them.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::spec::LinkSpec;

/// An odd number with mixed bits, which spreads the numbers of handovers over all seeds.
const SEED_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// The two directions of a link are interrupted together if they are given equal values of this.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interruptions {
    /// The time from which handovers and outages count.
    pub(crate) start: Instant,
    /// Fixes the delay after each handover.
    pub(crate) seed: u64,
}

impl Interruptions {
    /// What a packet that leaves at `departure` takes beyond the link's delay. A packet that is
    /// lost has nothing.
    pub(super) fn extra_delay(self, spec: &LinkSpec, departure: Instant) -> Option<Duration> {
        let time = departure.saturating_duration_since(self.start);
        let covers = |&from: &Duration| (from..from + spec.outage_length).contains(&time);
        if spec.outage_at.iter().any(covers) {
            return None;
        }
        let period = spec.handover_period.unwrap_or_default().as_nanos();
        let Some(handovers @ 1..) = time.as_nanos().checked_div(period) else {
            return Some(Duration::ZERO);
        };
        if time.as_nanos() % period < spec.handover_length.as_nanos() {
            return None;
        }
        let seed = self.seed ^ (handovers as u64).wrapping_mul(SEED_STEP);
        Some(spec.handover_delay.mul_f64(Rng::with_seed(seed).f64()))
    }
}
