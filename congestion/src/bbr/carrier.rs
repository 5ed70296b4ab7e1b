//! How `bbr` differs on a tunnel's connection, which carries other senders' flows.
//!
//! Those senders run slow starts of their own, which end for good at the first delay. So a cut
//! for a loss that was the link's costs far more here, and most cuts would fall on a window that
//! the inner flows do not fill.

use std::time::Duration;

use crate::loss_filter::Verdict;

/// While no queue shows, the slow start keeps its window at this many times the data in flight:
/// an inner flight that doubles, its repair, and a round's lag.
pub(super) const HEADROOM: f64 = 4.0;
/// It also paces this much faster, since HyStart takes a flight that is spread out for a full path.
pub(super) const PACING_GAIN: f64 = 2.0;
/// With fewer packets in flight, delay is not the tunnel's doing, and does not end the slow start.
pub(super) const LEAST_LOAD: f64 = 32.0;

/// Losses on a path with room that show the link to be lossy.
const PROOF_RUNS: u32 = 2;
/// That proof lapses after this many packets with no loss.
const CLEAN_PACKETS: f64 = 1000.0;
/// On a lossy link a loss is congestion only behind a queue this deep, or half the round trip if
/// that is more. Jitter and a new route add less.
const DEEP_QUEUE: Duration = Duration::from_millis(40);
/// More loss than this share of about so many packets is an overflow, queue or not.
const HEAVY_LOSS: f64 = 0.25;
const LOSS_MEMORY: f64 = 200.0;

#[derive(Debug, Default)]
pub(super) struct Carrier {
    /// The inner flows, not the controller, set the rate of the last packets acknowledged.
    is_app_limited: bool,
    /// A policer or a short queue has overflowed. Its drops look like the link's, so from then on
    /// only the ordinary attribution forgives a loss.
    has_hidden_limit: bool,
    runs_with_room: u32,
    since_loss: f64,
    loss: f64,
}

/// The state of the path and of the controller at a loss.
pub(super) struct Circumstances {
    pub is_starting: bool,
    pub is_bounded: bool,
    pub has_queue: bool,
    /// The attribution has found a bottleneck that drops with no queue in sight.
    pub has_limit: bool,
    /// The most packets in flight of late.
    pub in_flight: f64,
    /// What every sample of the last round had above the least round trip.
    pub standing_queue: Duration,
    pub min_rtt: Duration,
}

impl Carrier {
    pub(super) fn on_acked(&mut self, packets: f64, is_app_limited: bool) {
        self.is_app_limited = is_app_limited;
        self.loss -= self.loss * (packets / LOSS_MEMORY).min(1.0);
        self.since_loss += packets;
        if self.since_loss > CLEAN_PACKETS {
            self.runs_with_room = 0;
        }
    }

    /// Overrules the ordinary `verdict` where the loss is the link's.
    pub(super) fn judge(&mut self, verdict: Verdict, packets: f64, at: &Circumstances) -> Verdict {
        self.loss += (1.0 - self.loss) * (packets / LOSS_MEMORY).min(1.0);
        self.since_loss = 0.0;
        let is_shallow = at.standing_queue < DEEP_QUEUE.max(at.min_rtt / 2);
        // Among so few packets jitter passes for a queue, and a cut would outlast the light load.
        let is_light = self.is_app_limited && is_shallow && at.in_flight < LEAST_LOAD;
        // Heavy loss of the link's own is an excess too, but it neither meets a queue nor finds a limit.
        let is_overflow = verdict == Verdict::Congestion && (at.has_queue || at.has_limit);
        self.has_hidden_limit |= is_overflow && is_shallow && !is_light;
        if self.has_hidden_limit {
            return verdict;
        }
        let has_room = (is_light || !at.has_queue)
            && !at.is_bounded
            && (at.is_starting || self.is_app_limited)
            && self.loss < HEAVY_LOSS;
        if has_room {
            self.runs_with_room = self.runs_with_room.saturating_add(1);
        }
        let is_links = match verdict {
            Verdict::Unexplained => {
                has_room || (is_shallow && (at.is_starting || self.runs_with_room >= PROOF_RUNS))
            }
            Verdict::Queued => is_shallow,
            Verdict::Congestion => has_room && self.is_app_limited,
            // There is no cut to make up for.
            Verdict::Cleared { .. } => !at.is_bounded,
            Verdict::Placed | Verdict::Random => false,
        };
        if is_links { Verdict::Random } else { verdict }
    }
}
