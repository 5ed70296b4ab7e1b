//! The queue and our own rate, a round trip at a time, and what they show of other flows.
//!
//! When a bottleneck drops a neighbour's packet and the neighbour backs off, the queue falls. Our
//! sender's window then meets a shorter round trip, so our rate rises. When the queue falls because
//! our own sender slowed, our rate does not rise.

use std::time::{Duration, Instant};

/// Two rounds before a fall, the round in which it happens, and two after it.
const HISTORY: usize = 5;
/// Rounds that a change on our side takes to pass through the queue.
const UNSETTLED_ROUNDS: u32 = 2;
/// A fall of this share of the round trip is a cut by a flow with a sixth of the link.
const FALL_DIVISOR: u32 = 20;
/// Hosts blur a smaller fall.
const MIN_FALL: Duration = Duration::from_millis(2);
/// Our rate has to show this much of the rise that the shorter round trip allows.
const RISE: f64 = 0.3;
/// Smaller windows count as this, so that a few packets are never strong evidence.
const MIN_WINDOW: f64 = 16.0;

#[derive(Debug, Default)]
pub(super) struct Rounds {
    current: Tally,
    /// Newest first.
    past: [Round; HISTORY],
    /// Rounds ended since the levels were last disturbed.
    undisturbed: u32,
    best_rate: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    start: Option<Instant>,
    depths: Duration,
    samples: u32,
    packets: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Round {
    /// The mean depth of the queue.
    level: Duration,
    packets: f64,
    /// Packets a second.
    rate: f64,
}

impl Rounds {
    /// Says whether the sample ends a round.
    pub(super) fn on_sample(&mut self, now: Instant, depth: Duration, rtt: Duration) -> bool {
        let tally = &mut self.current;
        tally.depths = tally.depths.saturating_add(depth);
        tally.samples = tally.samples.saturating_add(1);
        let elapsed = now.saturating_duration_since(*tally.start.get_or_insert(now));
        if elapsed <= rtt {
            return false;
        }
        self.past.rotate_right(1);
        self.past[0] = Round {
            level: tally.depths / tally.samples,
            packets: tally.packets,
            rate: tally.packets / elapsed.as_secs_f64(),
        };
        self.current = Tally {
            start: Some(now),
            ..Tally::default()
        };
        self.undisturbed = self.undisturbed.saturating_add(1);
        self.best_rate = self.best_rate.max(mean_rate(&self.past));
        true
    }

    pub(super) fn on_delivered(&mut self, packets: u64) {
        self.current.packets += packets as f64;
    }

    /// Keeps the next change in the queue from being put down to another flow.
    pub(super) fn forget_levels(&mut self) {
        self.undisturbed = 0;
    }

    /// The sender's window, as the packets of a round trip.
    pub(super) fn window(&self) -> f64 {
        let past = self.past[0].packets.max(self.past[1].packets);
        past.max(self.current.packets).max(MIN_WINDOW)
    }

    /// Packets a second. One round can be idle while a gap is held, so it is the better of two.
    pub(super) fn rate(&self) -> f64 {
        self.past[0].rate.max(self.past[1].rate)
    }

    pub(super) fn best_rate(&self) -> f64 {
        self.best_rate
    }

    pub(super) fn shows_rival_backing_off(&self, jitter: Duration, rtt: Duration) -> bool {
        if self.undisturbed < UNSETTLED_ROUNDS + HISTORY as u32 {
            return false;
        }
        let (after, before) = (&self.past[..2], &self.past[3..]);
        let (high, low) = (highest_level(before), highest_level(after));
        let fall = high.saturating_sub(low);
        // A shallow queue cannot fall far, but it empties.
        let least = (rtt / FALL_DIVISOR).min(high / 2);
        let rise = RISE * fall.div_duration_f64(rtt);
        fall >= least.max(MIN_FALL).max(2 * jitter)
            && mean_rate(after) > mean_rate(before) * (1.0 + rise)
    }
}

fn highest_level(rounds: &[Round]) -> Duration {
    let levels = rounds.iter().map(|round| round.level);
    levels.max().unwrap_or_default()
}

fn mean_rate(rounds: &[Round]) -> f64 {
    rounds.iter().map(|round| round.rate).sum::<f64>() / rounds.len() as f64
}
