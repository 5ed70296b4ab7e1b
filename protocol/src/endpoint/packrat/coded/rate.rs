//! Chooses the code from the link's loss and from how long a gap may be held.
//!
//! Lost packets wait for symbols as customers wait in a queue. With loss p in runs of mean length
//! b, and r symbols a packet, the Pollaczek-Khinchine formula makes the mean hold
//! p (2b - 1) / (2 (r - p)²) packets. The rate is the r at which that hold is affordable.

use std::time::Duration;

use crate::attribution::{Attribution, LossEstimate};
use crate::endpoint::path::Path;
use crate::wire::CodeRate;

/// Retransmission serves while it adds no more than this share to the round trip, or `SHORT_HOLD`.
const RETRANSMISSION_SHARE: f64 = 0.25;
const SHORT_HOLD: Duration = Duration::from_millis(10);
/// A hold stays under the rise in delay that ends a slow start, an eighth (RFC 9406).
const HOLD_SHARE: f64 = 0.1;
/// A standing queue keeps the link busy through a hold, so this share of it is affordable too.
const QUEUE_SHARE: f64 = 0.25;
/// The hold is never aimed under this many packets.
const MIN_HOLD: f64 = 4.0;
/// One unrepaired loss costs most in slow start, so a link is taken to lose this much until known.
const ASSUMED_LOSS: f64 = 0.005;
/// With its headers and Listings, a rate of `MOST_PER_LOSS` p + `MOST_EXTRA` stays under 2 p + 6%.
const MOST_PER_LOSS: f64 = 1.7;
const MOST_EXTRA: f64 = 0.04;
/// The window spans this many mean holds of a run, so that few runs outlast it.
const WINDOW_HOLDS: f64 = 4.0;
const WINDOWS: std::ops::RangeInclusive<f64> = 32.0..=160.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::endpoint) struct Code {
    pub(super) rate: CodeRate,
    pub(super) window: u8,
}

impl Code {
    pub(in crate::endpoint) const NONE: Self = Self {
        rate: CodeRate(0),
        window: 1,
    };

    pub(in crate::endpoint) fn choose(attribution: &Attribution, path: &Path) -> Self {
        let mut loss = attribution.link_loss();
        let queue = attribution.standing_queue();
        let near = path.near().as_secs_f64();
        // The share of the time for which some retransmission would be awaited.
        let waiting = if attribution.is_link_unknown() {
            loss.share = loss.share.max(ASSUMED_LOSS);
            1.0
        } else if attribution.is_link_lossy() {
            (loss.runs * attribution.rate() * near).min(1.0)
        } else {
            0.0
        };
        let served = (path.whole_min() + queue).mul_f64(RETRANSMISSION_SHARE);
        if waiting * near <= served.max(SHORT_HOLD).as_secs_f64() {
            return Self::NONE;
        }
        let hold = path.whole_min().mul_f64(HOLD_SHARE) + queue.mul_f64(QUEUE_SHARE);
        Self::for_hold(loss, hold.as_secs_f64() * attribution.rate())
    }

    /// `hold` is in packets.
    fn for_hold(LossEstimate { share, burst, .. }: LossEstimate, hold: f64) -> Self {
        let spare = (share * (2.0 * burst - 1.0) / (2.0 * hold.max(MIN_HOLD))).sqrt();
        // A symbol has two parts, and both must arrive.
        let rate = (share + spare) / (1.0 - share).powi(2);
        let rate = rate.min(MOST_PER_LOSS * share + MOST_EXTRA);
        let window = WINDOW_HOLDS * burst / (rate - share).max(f64::EPSILON);
        Self {
            rate: CodeRate::from_share(rate),
            window: window.clamp(*WINDOWS.start(), *WINDOWS.end()) as u8,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rate(share: f64, burst: f64, hold: f64) -> f64 {
        let runs = share / burst;
        let code = Code::for_hold(LossEstimate { share, runs, burst }, hold);
        code.rate.share()
    }

    #[test]
    fn the_rate_rises_with_loss_and_bursts_and_falls_with_a_longer_hold() {
        assert!(rate(0.04, 1.0, 30.0) > rate(0.02, 1.0, 30.0));
        assert!(rate(0.02, 3.0, 30.0) > rate(0.02, 1.0, 30.0));
        assert!(rate(0.02, 1.0, 300.0) < rate(0.02, 1.0, 30.0));
        assert_eq!(rate(0.0, 1.0, 30.0), 0.0);
    }

    #[test]
    fn the_rate_exceeds_the_loss_and_keeps_to_its_limit() {
        for percent in 1..=20 {
            let loss = f64::from(percent) / 100.0;
            for (burst, hold) in [(1.0, 0.0), (1.0, 100.0), (8.0, 10.0)] {
                let rate = rate(loss, burst, hold);
                assert!(
                    loss < rate && 1.15 * rate < 2.0 * loss + 0.06,
                    "{loss} {rate}"
                );
            }
        }
    }
}
