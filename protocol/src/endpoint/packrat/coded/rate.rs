//! Chooses the code from the link's loss and from how long a gap may be held.
//!
//! Lost packets wait for symbols as customers wait in a queue. With loss p in runs of mean length
//! b, and r symbols a packet, the Pollaczek-Khinchine formula makes the mean hold
//! p (2b - 1) / (2 (r - p)²) packets. The rate is the r at which that hold is affordable. A backlog
//! of losses outlasts a window of W packets with a chance of about e^(-2 W (r - p) / (2b - 1)), and
//! the window is the W that makes this rare.

use std::time::Duration;

use crate::endpoint::path::Path;
use crate::wire::CodeRate;
use sidekick_attribution::{Attribution, LinkState, LossEstimate};
use sidekick_units::Share;

/// Retransmission is used while it adds no more than this share to the round trip, within the
/// bounds below. A rise of 16 ms ends a slow start on any path (RFC 9406, section 4.3).
const RETRANSMISSION_SHARE: f64 = 0.25;
const SHORT_HOLD: Duration = Duration::from_millis(10);
const LONG_HOLD: Duration = Duration::from_millis(16);
/// With no queue, a hold idles the link and a symbol delays nothing, so only this share of the
/// round trip is affordable.
const HOLD_SHARE: f64 = 0.02;
/// A standing queue keeps the link busy through a hold, so this share of it is affordable too.
const QUEUE_SHARE: f64 = 0.25;
/// A long hold costs most in slow start, so this loss rate is assumed until one is measured.
const ASSUMED_LOSS: f64 = 0.01;
/// The highest code rate while the loss rate is only assumed.
const MAX_ASSUMED_RATE: f64 = 0.06;
/// With its headers and Listings, a rate of `MAX_RATE_PER_LOSS` p + `MAX_EXTRA_RATE` stays under 2 p + 6%.
const MAX_RATE_PER_LOSS: f64 = 1.7;
const MAX_EXTRA_RATE: f64 = 0.04;
/// That rate gives the small first flights too few symbols. They get this much more, which halves
/// over the first `START_PACKETS` and goes on falling.
const START_EXTRA: f64 = 0.15;
const START_PACKETS: f64 = 200.0;
/// A backlog may outlast the window once in this many near round trips, since it then stalls the
/// sender for one.
const RTTS_PER_STALL: f64 = 20.0;
const MIN_EXPONENT: f64 = 3.0;
/// The window allows for an estimate that is this far out.
const WINDOW_MARGIN: f64 = 1.5;
const MIN_WINDOW: f64 = 32.0;
const MAX_WINDOW: f64 = sidekick_coding::MAX_WINDOW as f64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code {
    pub(crate) rate: CodeRate,
    pub(crate) window: u8,
}

impl Code {
    pub(crate) const NONE: Self = Self {
        rate: CodeRate(0),
        window: 1,
    };

    pub(crate) fn choose(attribution: &Attribution, path: &Path) -> Self {
        let mut loss = attribution.link_loss();
        let queue = attribution.standing_queue();
        let packets_in = |time: Duration| attribution.packet_rate() * time.as_secs_f64();
        // The share of the time for which some retransmission would be awaited.
        let waiting = match loss.state {
            LinkState::LikelyClean | LinkState::Clean => 0.0,
            // Behind a deep queue each symbol displaces a packet, so nothing is assumed.
            _ if queue >= path.min_rtt() / 2 => {
                (loss.share / loss.burst * packets_in(path.near_rtt())).min(1.0)
            }
            _ if loss.packets < START_PACKETS => {
                loss.share = loss.share.max(ASSUMED_LOSS);
                1.0
            }
            // In slow start the next flight is twice the last.
            _ => (2.0 * loss.runs * packets_in(path.near_rtt())).min(1.0),
        };
        let served = path.min_rtt().mul_f64(RETRANSMISSION_SHARE);
        let served = served.clamp(SHORT_HOLD, LONG_HOLD);
        if path.near_rtt().mul_f64(waiting) <= served + queue.mul_f64(QUEUE_SHARE) {
            return Self::NONE;
        }
        let hold = path.min_rtt().mul_f64(HOLD_SHARE) + queue.mul_f64(QUEUE_SHARE);
        Self::for_hold(loss, packets_in(hold), packets_in(path.near_rtt()))
    }

    /// `hold` and the near `round_trip` are in packets.
    fn for_hold(loss: LossEstimate, hold: f64, round_trip: f64) -> Self {
        let (share, spread) = (loss.share, 2.0 * loss.burst - 1.0);
        let exponent = (RTTS_PER_STALL * loss.runs * round_trip).ln();
        let spare_in_window = exponent.max(MIN_EXPONENT) * spread / 2.0;
        let spare = (share * spread / (2.0 * hold.max(1.0))).sqrt();
        let spare = spare.max(spare_in_window / MAX_WINDOW);
        let max = if loss.state == LinkState::Lossy {
            MAX_RATE_PER_LOSS * share
                + MAX_EXTRA_RATE
                + START_EXTRA / (1.0 + loss.packets / START_PACKETS)
        } else {
            MAX_ASSUMED_RATE
        };
        // A symbol has two parts, and both must arrive.
        let rate = ((share + spare) / (1.0 - share).powi(2)).min(max);
        let window = WINDOW_MARGIN * spare_in_window / (rate - share).max(f64::EPSILON);
        Self {
            rate: CodeRate::from_share(Share(rate)),
            window: window.clamp(MIN_WINDOW, MAX_WINDOW) as u8,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(share: f64, burst: f64, hold: f64) -> Code {
        let loss = LossEstimate {
            state: LinkState::Lossy,
            share,
            runs: share / burst,
            burst,
            packets: 1e5,
        };
        Code::for_hold(loss, hold, 200.0)
    }

    #[test]
    fn the_rate_rises_with_loss_and_bursts_and_falls_with_a_longer_hold() {
        let plain = code(0.02, 1.0, 30.0);
        assert!(code(0.04, 1.0, 30.0).rate > plain.rate);
        assert!(code(0.02, 3.0, 30.0).rate > plain.rate);
        assert!(code(0.02, 1.0, 300.0).rate < plain.rate);
    }

    #[test]
    fn the_window_spans_several_bursts() {
        let Code { rate, window } = code(0.03, 3.0, 5.0);
        assert!(rate.share().0 * f64::from(window) >= 4.0 * 3.0);
    }

    #[test]
    fn the_rate_exceeds_the_loss_and_keeps_to_its_limit() {
        for loss in (1..=20).map(|percent| f64::from(percent) / 100.0) {
            for (burst, hold) in [(1.0, 0.0), (1.0, 100.0), (8.0, 10.0)] {
                let rate = code(loss, burst, hold).rate.share().0;
                assert!(
                    loss < rate && 1.15 * rate < 2.0 * loss + 0.06,
                    "{loss} {rate}"
                );
            }
        }
    }
}
