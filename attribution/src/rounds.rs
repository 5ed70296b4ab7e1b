//! The queue and our own rate, a round trip at a time, and what they show of other flows.
//!
//! When a bottleneck drops a neighbour's packet and the neighbour backs off, the queue falls. Our
//! sender's window then meets a shorter round trip, so our rate rises. When the queue falls because
//! our own sender slowed, our rate does not rise.

use std::time::{Duration, Instant};

/// Smaller windows count as this, so that a few packets are never strong evidence.
const MIN_WINDOW: f64 = 16.0;
/// Three rounds before a fall, the round in which it happens, and two after it.
const HISTORY: usize = 6;
/// Rounds that a cut takes to show in the window.
const UNSETTLED_ROUNDS: u32 = 3;
/// In a queue below this share of the round trip, our own held gaps cause as large a fall.
const LEAST_QUEUE: f64 = 0.5;
/// A fall of this share of the round trip is a cut by a flow with a quarter of the link.
const LEAST_FALL: f64 = 0.07;
/// Our rate has to show this much of the rise that the shorter round trip allows.
const RISE: f64 = 0.6;

#[derive(Debug, Default)]
pub(super) struct Rounds {
    current: Tally,
    /// Newest first.
    past: [Round; HISTORY],
    /// Rounds ended since the last disturbance.
    undisturbed: u32,
    best_rate: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    start: Option<Instant>,
    depths: Duration,
    least: Option<Duration>,
    samples: u32,
    packets: f64,
    lost: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Round {
    /// The mean depth of the queue.
    level: Duration,
    least: Duration,
    packets: f64,
    lost: f64,
    /// Packets a second.
    rate: f64,
}

impl Rounds {
    /// Says whether the sample ends a round.
    pub(super) fn on_sample(&mut self, now: Instant, depth: Duration, rtt: Duration) -> bool {
        let tally = &mut self.current;
        tally.depths = tally.depths.saturating_add(depth);
        let least = *tally
            .least
            .insert(tally.least.map_or(depth, |least| least.min(depth)));
        tally.samples = tally.samples.saturating_add(1);
        let elapsed = now.saturating_duration_since(*tally.start.get_or_insert(now));
        if elapsed <= rtt {
            return false;
        }
        self.past.rotate_right(1);
        self.past[0] = Round {
            level: tally.depths / tally.samples,
            least,
            packets: tally.packets,
            lost: tally.lost,
            rate: tally.packets / elapsed.as_secs_f64(),
        };
        let delivered = (tally.packets - tally.lost) / elapsed.as_secs_f64();
        self.current = Tally {
            start: Some(now),
            ..Tally::default()
        };
        self.undisturbed = self.undisturbed.saturating_add(1);
        self.best_rate = self.best_rate.max(delivered);
        true
    }

    pub(super) fn on_packets(&mut self, packets: u64) {
        self.current.packets += packets as f64;
    }

    pub(super) fn on_lost(&mut self, packets: u64) {
        self.on_packets(packets);
        self.current.lost += packets as f64;
    }

    /// Notes a change on our side, so that its effect on the queue is not put down to another flow.
    pub(super) fn disturb(&mut self) {
        self.undisturbed = 0;
    }

    /// Whether the window is that since the last disturbance.
    pub(super) fn is_settled(&self) -> bool {
        self.undisturbed > UNSETTLED_ROUNDS
    }

    /// The packets of a round trip.
    pub(super) fn packets(&self) -> f64 {
        let past = self.past[0].packets.max(self.past[1].packets);
        past.max(self.current.packets)
    }

    /// Those of them that got through.
    pub(super) fn delivered(&self) -> f64 {
        let past = self.past[..2]
            .iter()
            .map(|round| round.packets - round.lost);
        past.fold(self.current.packets - self.current.lost, f64::max)
    }

    /// The packets lost in this round and the last, and their share of all.
    pub(super) fn recent_loss(&self) -> (f64, f64) {
        let lost = self.current.lost + self.past[0].lost;
        let packets = self.current.packets + self.past[0].packets;
        (lost, lost / packets.max(1.0))
    }

    /// The sender's window, as far as that shows it.
    pub(super) fn window(&self) -> f64 {
        self.packets().max(MIN_WINDOW)
    }

    /// Packets a second. One round can be idle while a gap is held, so it is the better of two.
    pub(super) fn rate(&self) -> f64 {
        self.past[0].rate.max(self.past[1].rate)
    }

    /// The most packets a second that have got through.
    pub(super) fn best_rate(&self) -> f64 {
        self.best_rate
    }

    /// The queue's mean depth in the last round.
    pub(super) fn last_level(&self) -> Duration {
        self.past[0].level
    }

    /// The packets of that round.
    pub(super) fn last_packets(&self) -> f64 {
        self.past[0].packets
    }

    /// Follows a rise of the floor.
    pub(super) fn lower_levels(&mut self, rise: Duration) {
        for round in &mut self.past {
            round.level = round.level.saturating_sub(rise);
            round.least = round.least.saturating_sub(rise);
        }
    }

    /// The queue's least depth in the last round.
    pub(super) fn last_least(&self) -> Duration {
        self.past[0].least
    }

    /// Its mean depth in the deeper of the last two rounds.
    pub(super) fn recent_level(&self) -> Duration {
        highest_level(&self.past[..2])
    }

    /// Its mean depth in the shallower of them, which one stall of a host does not raise.
    pub(super) fn lasting_level(&self) -> Duration {
        self.past[0].level.min(self.past[1].level)
    }

    pub(super) fn shows_rival_backing_off(
        &self,
        jitter: Duration,
        base_rtt: Duration,
        rtt: Duration,
    ) -> bool {
        let (after, before) = (&self.past[..2], &self.past[3..]);
        let high = highest_level(before);
        let fall = high.saturating_sub(highest_level(after));
        let rise = (fall.mul_f64(RISE) + jitter).div_duration_f64(rtt);
        let rate_before = before.windows(2).map(mean_rate).fold(0.0, f64::max);
        self.undisturbed > HISTORY as u32
            && high >= base_rtt.mul_f64(LEAST_QUEUE)
            && fall >= rtt.mul_f64(LEAST_FALL).max(2 * jitter)
            && mean_rate(after) > rate_before * (1.0 + rise)
    }
}

fn highest_level(rounds: &[Round]) -> Duration {
    let levels = rounds.iter().map(|round| round.level);
    levels.max().unwrap_or_default()
}

fn mean_rate(rounds: &[Round]) -> f64 {
    rounds.iter().map(|round| round.rate).sum::<f64>() / rounds.len() as f64
}
