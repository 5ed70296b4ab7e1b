//! Detects whether loss limits the sender's rate, on paths where holding gaps is costly.
//!
//! A held gap delays the sender's ACKs by one or two near round trips. When the near segment is the
//! longer one, that delay slows a rate-based sender such as BBR, which tolerates the loss itself.
//! There, gaps are revealed until the sender proves to be loss-limited: its window then settles
//! near 1.22 / sqrt(p) packets (Mathis et al., 1997).

use std::time::{Duration, Instant};

use crate::endpoint::path::Path;
use sidekick_attribution::Attribution;

/// Round trips from a loss over which the window is averaged.
const ROUNDS: f64 = 4.0;
/// A sender is loss-limited if its window squared, times the loss rate, is under this, which allows
/// it twice the model's window.
const LOSS_LIMITED: f64 = 6.0;
/// Unassisted, a loss-based sender's window squared, times the loss rate, is 1.5. If the link's
/// bandwidth-delay product gives less than this, holding gaps costs more than it gains.
const NEARLY_FILLED: f64 = 4.0;
/// On a shorter path, an end-to-end retransmission is as quick as our timers.
const MIN_RTT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
pub(super) enum LossSensitivity {
    Unknown(Option<Measurement>),
    /// The sender has ignored congestion signals, and has not been loss-limited since.
    IgnoresLoss(Option<Measurement>),
    LossLimited,
}

/// The packets delivered and lost since a first loss.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    since: Instant,
    packets: u64,
    lost: u64,
}

impl LossSensitivity {
    pub(super) fn justifies_holding(self, near: Duration, path: &Path) -> bool {
        path.min_rtt() >= MIN_RTT && (matches!(self, Self::LossLimited) || near <= path.far_rtt())
    }

    /// Counts packets that were delivered, and those that the link lost.
    pub(super) fn on_packets(
        &mut self,
        now: Instant,
        delivered: u64,
        newly_lost: u64,
        path: &Path,
    ) {
        let (Self::Unknown(measurement) | Self::IgnoresLoss(measurement)) = self else {
            return;
        };
        let Some(ongoing) = measurement else {
            *measurement = (newly_lost > 0).then_some(Measurement {
                since: now,
                packets: 0,
                lost: newly_lost,
            });
            return;
        };
        ongoing.packets += delivered;
        ongoing.lost += newly_lost;
        let round = path.near_rtt() + path.far_rtt();
        let elapsed = now.saturating_duration_since(ongoing.since);
        let rounds = elapsed.div_duration_f64(round);
        if rounds < ROUNDS {
            return;
        }
        if (ongoing.packets as f64 / rounds) * (ongoing.lost as f64 / rounds) < LOSS_LIMITED {
            log::debug!("loss limits the sender, so its gaps are held");
            *self = Self::LossLimited;
        } else {
            *measurement = None;
        }
    }
}

/// Whether the link is the bottleneck, and holds so few packets that a sender fills it though it
/// slows down for every loss.
pub(super) fn fills_link_despite_loss(attribution: &Attribution, path: &Path) -> bool {
    let loss = attribution.link_loss();
    let window = attribution.best_packet_rate() * path.min_rtt().as_secs_f64();
    attribution.deepest_queue() >= path.min_rtt() / 2
        && window * window * loss.runs * loss.burst < NEARLY_FILLED
}
