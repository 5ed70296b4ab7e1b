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

/// Retransmission serves while it adds no more than this share to the round trip, within the
/// bounds below. A rise of 16 ms ends a slow start on any path (RFC 9406, section 4.3).
const RETRANSMISSION_SHARE: f64 = 0.25;
const SHORT_HOLD: Duration = Duration::from_millis(10);
const LONG_HOLD: Duration = Duration::from_millis(16);
/// With no queue, a hold idles the link and a symbol delays nothing, so only this share of the
/// round trip is affordable.
const HOLD_SHARE: f64 = 0.02;
/// A standing queue keeps the link busy through a hold, so this share of it is affordable too.
const QUEUE_SHARE: f64 = 0.25;
/// One long hold costs most in slow start, so a link is taken to lose this much until it is known,
const ASSUMED_LOSS: f64 = 0.01;
/// though it gets at most this rate meanwhile.
const MOST_ASSUMED: f64 = 0.06;
/// With its headers and Listings, a rate of `MOST_PER_LOSS` p + `MOST_EXTRA` stays under 2 p + 6%.
const MOST_PER_LOSS: f64 = 1.7;
const MOST_EXTRA: f64 = 0.04;
/// A lossy link's first flights are too small for that rate to serve. They get this much more,
/// which halves over the first `START_PACKETS` and goes on falling.
const START_EXTRA: f64 = 0.15;
const START_PACKETS: f64 = 200.0;
/// A backlog may outlast the window once in this many near round trips, since it then stalls the
/// sender for one.
const ROUND_TRIPS_A_STALL: f64 = 20.0;
const LEAST_EXPONENT: f64 = 3.0;
/// The window allows for an estimate that is this far out.
const WINDOW_MARGIN: f64 = 1.5;
const MIN_WINDOW: f64 = 32.0;
const MAX_WINDOW: f64 = sidekick_coding::MAX_WINDOW as f64;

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
        let packets_in = |time: Duration| attribution.rate() * time.as_secs_f64();
        // The share of the time for which some retransmission would be awaited.
        let waiting = match loss.state {
            LinkState::LikelyClean | LinkState::Clean => 0.0,
            // Behind a deep queue each symbol displaces a packet, so nothing is assumed.
            _ if queue >= path.whole_min() / 2 => {
                (loss.share / loss.burst * packets_in(path.near())).min(1.0)
            }
            _ if loss.packets < START_PACKETS => {
                loss.share = loss.share.max(ASSUMED_LOSS);
                1.0
            }
            // In slow start the next flight is twice the last.
            _ => (2.0 * loss.runs * packets_in(path.near())).min(1.0),
        };
        let served = (path.whole_min().mul_f64(RETRANSMISSION_SHARE)).clamp(SHORT_HOLD, LONG_HOLD);
        if path.near().mul_f64(waiting) <= served + queue.mul_f64(QUEUE_SHARE) {
            return Self::NONE;
        }
        let hold = path.whole_min().mul_f64(HOLD_SHARE) + queue.mul_f64(QUEUE_SHARE);
        Self::for_hold(loss, packets_in(hold), packets_in(path.near()))
    }

    /// `hold` and the near `round_trip` are in packets.
    fn for_hold(loss: LossEstimate, hold: f64, round_trip: f64) -> Self {
        let (share, spread) = (loss.share, 2.0 * loss.burst - 1.0);
        let exponent = (ROUND_TRIPS_A_STALL * loss.runs * round_trip).ln();
        let spare_in_window = exponent.max(LEAST_EXPONENT) * spread / 2.0;
        let spare = (share * spread / (2.0 * hold.max(1.0))).sqrt();
        let spare = spare.max(spare_in_window / MAX_WINDOW);
        let most = if loss.state == LinkState::Lossy {
            MOST_PER_LOSS * share + MOST_EXTRA + START_EXTRA / (1.0 + loss.packets / START_PACKETS)
        } else {
            MOST_ASSUMED
        };
        // A symbol has two parts, and both must arrive.
        let rate = ((share + spare) / (1.0 - share).powi(2)).min(most);
        let window = WINDOW_MARGIN * spare_in_window / (rate - share).max(f64::EPSILON);
        Self {
            rate: CodeRate::from_share(rate),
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
        assert!(rate.share() * f64::from(window) >= 4.0 * 3.0);
    }

    #[test]
    fn the_rate_exceeds_the_loss_and_keeps_to_its_limit() {
        for loss in (1..=20).map(|percent| f64::from(percent) / 100.0) {
            for (burst, hold) in [(1.0, 0.0), (1.0, 100.0), (8.0, 10.0)] {
                let rate = code(loss, burst, hold).rate.share();
                assert!(
                    loss < rate && 1.15 * rate < 2.0 * loss + 0.06,
                    "{loss} {rate}"
                );
            }
        }
    }
}
