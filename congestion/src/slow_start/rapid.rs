//! `rapid`: grows faster on long paths, as TCP Hybla does, but only up to the measured capacity.
//!
//! Each round leaves as a paced train, faster than the window alone needs. The rate at which the
//! train arrives is a lower bound on the capacity well before the path is full, and the window more
//! than doubles only up to that bound. It never passes twice what the path delivers, so it stops
//! growing within a round trip of the chokepoint. Slow start goes on for three more rounds, in
//! which the window grows again if the delivery rate does.

use std::time::{Duration, Instant};

use super::hybla;
use super::interface::{DOUBLING_PACING_GAIN, SlowStart, Step};
use super::train::{Proof, Trains};
use crate::ExitReason;
use crate::delivery::Delivery;
use crate::filter::{AckBursts, Plateau, RecentMax};

/// The most that the window is multiplied by in a round trip. More would save under one round
/// trip in all, and trust a short train for more.
const MAX_GROWTH: f64 = 8.0;
/// The window's ceiling, in bandwidth-delay products. The queue that this leaves is what makes a
/// satellite or a cell grant more, and lets the rate double when it does.
const CEILING: f64 = 2.0;
/// The ceiling allows at least this much delay: QUIC's usual longest wait before an ACK.
const MIN_HEADROOM: Duration = Duration::from_millis(25);
/// A round tests the ceiling only with this share of the window in flight.
const IN_USE: f64 = 0.75;
/// The pacing rate, in capacities, while the window leaps to a capacity that is known.
const FILLING_GAIN: f64 = 1.25;

#[derive(Debug, Default)]
pub(super) struct Rapid {
    trains: Trains,
    delivered: RecentMax<3>,
    bursts: AckBursts,
    plateau: Plateau,
    /// The ceiling held the window back in this round.
    was_at_ceiling: bool,
    pacing_gain: Option<f64>,
    /// The most that trains and deliveries have shown.
    best: Proof,
}

impl SlowStart for Rapid {
    fn on_sent(&mut self, now: Instant, packets: f64) {
        self.trains.on_sent(now, packets);
    }

    fn on_acked(&mut self, delivery: &Delivery, window: f64) -> Step {
        if delivery.starts_round {
            if std::mem::take(&mut self.was_at_ceiling) {
                self.plateau.on_round(self.delivered.get());
            }
            self.delivered.next_round();
        }
        if self.plateau.is_certain() {
            return Step::Exit {
                window,
                reason: ExitReason::Plateau,
            };
        }
        self.delivered.add(delivery.rate.unwrap_or(0.0));
        let proof = self.trains.on_acked(delivery);
        let rate = proof.rate.max(self.delivered.get());
        self.best = Proof { rate, ..proof };
        self.bursts.on_acked(delivery, rate, window);

        let rtt = delivery.rtt.min;
        let growth = hybla::rho(rtt).clamp(2.0, MAX_GROWTH);
        let proven = proof.rate * rtt.as_secs_f64();
        let leap = (window + (growth - 1.0) * delivery.packets).min(proven);
        let wanted = leap.max(window + delivery.packets);
        let ceiling = self.ceiling(rate, rtt).max(window);
        self.was_at_ceiling |=
            wanted > ceiling && delivery.in_flight + delivery.packets >= IN_USE * window;
        self.pacing_gain = Some(pacing_gain(growth, proof, proven / window));
        Step::Grow(wanted.min(ceiling) - window)
    }

    fn pacing_gain(&self) -> f64 {
        self.pacing_gain.unwrap_or(DOUBLING_PACING_GAIN)
    }

    /// A short queue drops what it cannot hold, so a train can overflow it and hardly be stretched.
    fn capacity(&self, has_queue: bool) -> Option<f64> {
        let Proof { rate, choked } = self.best;
        ((choked || has_queue) && rate > 0.0).then_some(rate)
    }

    fn bounds_itself(&self) -> bool {
        true
    }
}

impl Rapid {
    fn ceiling(&self, rate: f64, rtt: Duration) -> f64 {
        let time = rtt.mul_f64(CEILING).max(rtt + MIN_HEADROOM);
        rate * time.as_secs_f64() + self.bursts.packets()
    }
}

/// A train has to leave fast enough to measure the capacity for the next round. That takes twice
/// the growth, because the window grows while it leaves. Once a train has met the bottleneck, the
/// round that fills the path leaves at little more than its rate, so that a short queue holds it.
fn pacing_gain(growth: f64, proof: Proof, proven_windows: f64) -> f64 {
    let fastest = DOUBLING_PACING_GAIN * (growth - 1.0);
    if !proof.choked {
        fastest
            .min(growth * proven_windows)
            .max(DOUBLING_PACING_GAIN)
    } else if proven_windows > 1.0 {
        fastest.min(FILLING_GAIN * proven_windows)
    } else {
        DOUBLING_PACING_GAIN
    }
}
