//! Hybla's slow start (Caini and Firrincieli, 2004): a long path grows as fast as a short one.

use std::time::Duration;

use super::interface::{SlowStart, Step};
use crate::delivery::Delivery;

/// The round trip whose growth a longer path imitates.
const REFERENCE_RTT: Duration = Duration::from_millis(25);
/// The window grows by 2 to the power of rho each round trip. A geostationary path's rho is 24,
/// which would release everything that there is to send on the first acknowledgment.
const MAX_RHO: f64 = 4.0;

#[derive(Debug)]
pub(super) struct Hybla;

impl SlowStart for Hybla {
    fn on_acked(&mut self, delivery: &Delivery, _window: f64) -> Step {
        let rho = rho(delivery.rtt.min).clamp(1.0, MAX_RHO);
        Step::Grow((rho.exp2() - 1.0) * delivery.packets)
    }
}

/// How many times longer than the reference a round trip is.
pub(super) fn rho(rtt: Duration) -> f64 {
    rtt.div_duration_f64(REFERENCE_RTT)
}
