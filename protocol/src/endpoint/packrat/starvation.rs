//! Finds out whether loss is what holds the sender back, where holding gaps is costly.
//!
//! A held gap delays the sender's ACKs by one or two near round trips. When the near segment is the
//! longer one, that is more than a rate-based sender such as BBR allows for, and it would have
//! shrugged the loss off. There, gaps are revealed until the sender shows that it needs them hidden:
//! a loss-based one settles near 1.22 / sqrt(p) packets a round trip (Mathis et al., 1997).

use std::time::{Duration, Instant};

use crate::endpoint::path::Path;
use sidekick_attribution::Attribution;

/// Round trips from a loss over which the window is averaged.
const ROUNDS: f64 = 4.0;
/// A sender is starved if its window squared, times the loss rate, is under this, which allows it
/// twice the model's window.
const STARVED: f64 = 6.0;
/// Left to itself, a loss-based sender's window squared, times the loss rate, is 1.5. Up to this it
/// is near enough to a small link's that stalls would cost more.
const NEARLY_FILLED: f64 = 4.0;
/// On a shorter path the sender's own repair is as quick as the timers of ours.
const MIN_WHOLE_RTT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
pub(super) enum Starvation {
    Unknown(Option<Measurement>),
    /// The sender has ignored congestion, and has not been starved since.
    IgnoresLoss(Option<Measurement>),
    Proven,
}

/// The fates of packets from a loss on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    since: Instant,
    packets: u64,
    lost: u64,
}

impl Starvation {
    pub(super) fn justifies_holding(self, near: Duration, path: &Path) -> bool {
        path.whole_min() >= MIN_WHOLE_RTT && (matches!(self, Self::Proven) || near <= path.far())
    }

    /// Counts packets that were delivered, and those that the link lost.
    pub(super) fn on_fates(&mut self, now: Instant, delivered: u64, newly_lost: u64, path: &Path) {
        let (Self::Unknown(measurement) | Self::IgnoresLoss(measurement)) = self else {
            return;
        };
        let Some(Measurement {
            since,
            packets,
            lost,
        }) = measurement
        else {
            *measurement = (newly_lost > 0).then_some(Measurement {
                since: now,
                packets: 0,
                lost: newly_lost,
            });
            return;
        };
        *packets += delivered;
        *lost += newly_lost;
        let round = path.near() + path.far();
        let rounds = now
            .saturating_duration_since(*since)
            .div_duration_f64(round);
        if rounds < ROUNDS {
            return;
        }
        if (*packets as f64 / rounds) * (*lost as f64 / rounds) < STARVED {
            *self = Self::Proven;
        } else {
            *measurement = None;
        }
    }
}

/// Whether the link is the bottleneck, and holds so few packets that a sender fills it though it
/// slows down for every loss.
pub(super) fn is_filled_anyway(attribution: &Attribution, path: &Path) -> bool {
    let loss = attribution.link_loss();
    let window = attribution.best_rate() * path.whole_min().as_secs_f64();
    attribution.deepest_queue() >= path.whole_min() / 2
        && window * window * loss.runs * loss.burst < NEARLY_FILLED
}
