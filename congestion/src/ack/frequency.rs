//! TACK's equations: how often to ask for an ACK (4), and for how many ranges in it (5).

use std::time::Duration;

use super::AckPolicy;

/// ACKs in a round trip: the paper's beta.
const BETA: f64 = 4.0;
/// Packets for each ACK when few are in flight: the paper's L.
const L: f64 = 2.0;
/// The least that the draft advises, since a sender has to hear of congestion within a round trip.
const RARE_BETA: f64 = 1.0;
/// Old ranges that every ACK repeats: the paper's Q. Each loss brings an ACK of its own, so about
/// this many ACKs in a row must be lost before a delivered packet is taken for lost.
const PRIMARY_RANGES: u64 = 8;
/// No interval is longer, whatever the round trip.
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);

/// What a sender knows of its path.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// Its controller is still searching for the path's capacity.
    pub starting: bool,
    /// Packets a second that it may send, if it paces them. Without pacing, each rare ACK would
    /// release a burst, so it asks for one ACK for two packets.
    pub rate: Option<f64>,
    /// Its congestion window, in packets.
    pub window: f64,
    /// The least round-trip time.
    pub min_rtt: Duration,
    /// How far below an acknowledged packet it takes a missing one for lost.
    pub reordering: u64,
    /// A proxy's quACKs are advancing its window.
    pub quacked: bool,
}

/// An ACK is due after more than `threshold` packets, or after `interval`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Frequency {
    pub(super) threshold: u64,
    pub(super) interval: Duration,
}

impl Frequency {
    /// `ordinary` is the peer's own `max_ack_delay`.
    pub(super) fn of(policy: AckPolicy, path: &Conditions, ordinary: Duration) -> Self {
        let every = |packets: u64| Self {
            threshold: packets - 1,
            interval: ordinary,
        };
        let Some(rate) = path.rate.filter(|_| policy.has_feedback()) else {
            return every(2);
        };
        let rare = policy == AckPolicy::Rare || policy == AckPolicy::Quack && path.quacked;
        match (path.starting, rare) {
            // Slow starts read the path from the spacing of ACKs.
            (true, _) if policy == AckPolicy::Tack => every(1),
            (false, true) => Self::tack(RARE_BETA, rate, path),
            _ => Self::tack(BETA, rate, path),
        }
    }

    /// Whether `self` has doubled or halved from `old` (TACK, section VI-C).
    pub(super) fn is_far_from(self, old: Self) -> bool {
        let far = |a: f64, b: f64| a >= 2.0 * b || b >= 2.0 * a;
        far(self.interval.as_secs_f64(), old.interval.as_secs_f64())
            || far(self.threshold as f64 + 1.0, old.threshold as f64 + 1.0)
    }

    /// Equation 4: the lesser of `rate / L` and `beta / min_rtt`.
    fn tack(beta: f64, rate: f64, path: &Conditions) -> Self {
        let rtt = path.min_rtt.as_secs_f64();
        let (by_time, by_count) = (rtt / beta, L / rate);
        let packets = if by_count >= by_time {
            L
        } else {
            // Twice what an interval should bring. It keeps a window-limited sender from waiting
            // out the timer, as on a path shorter than the peer's `min_ack_delay`.
            (2.0 * path.window / beta).max(L)
        };
        let interval = by_time.max(by_count).min(rtt);
        Self {
            threshold: packets as u64 - 1,
            interval: Duration::from_secs_f64(interval).min(LONGEST_INTERVAL),
        }
    }
}

/// Equation 5: the old ranges that an ACK must repeat, for the shares of data and of ACKs lost.
pub(super) fn ranges(data_loss: f64, ack_loss: f64, path: &Conditions) -> u64 {
    let bdp = path.rate.unwrap_or(0.0) * path.min_rtt.as_secs_f64();
    let packets = if bdp >= BETA * L { bdp } else { L };
    ((data_loss * ack_loss * packets).ceil() as u64).max(PRIMARY_RANGES)
}
