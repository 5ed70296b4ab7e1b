//! Sends fewer ACKs when they queue on a thin return path (RFC 3449, section 4.7; RFC 9000, section
//! 13.2.2). It needs nothing of the peer, and keeps within `max_ack_delay`.
//!
//! A receiver sees a queue in its round-trip time, but not which direction it is in. So it tries: it
//! spaces its ACKs out, and keeps to that if the data then comes faster.

use std::time::{Duration, Instant};

use super::MIN_DELAY;

/// A queue counts from this delay, or from half the least round trip if that is more.
const MIN_QUEUE: Duration = Duration::from_millis(20);
/// A round with fewer packets is no bulk transfer, and says little.
const MIN_PACKETS: u32 = 12;
/// Only packets this large show the link's rate by their spacing.
const MIN_TIMED_LEN: usize = 1000;
/// The incoming link has room when packets are on average this much further apart than the closest.
const IDLE_FACTOR: f64 = 1.25;
/// A trial makes the time between ACKs this much longer.
const TRIAL_FACTOR: u32 = 3;
/// A trial succeeds when the rate rises by this factor and the queue does not grow,
const RATE_GAIN: f64 = 1.25;
/// or by this factor, since the data may then have a queue of its own.
const LARGE_RATE_GAIN: f64 = 2.0;
/// The wait after a failed trial doubles between these.
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(32);
/// So often the interval shrinks by a quarter, in case the return path has widened.
const RELAX_PERIOD: Duration = Duration::from_secs(10);

/// Decides the least time between one end's ACKs.
#[derive(Debug)]
pub struct Thinning {
    longest: Duration,
    interval: Duration,
    state: State,
    round: Option<Round>,
    last_packet: Option<Instant>,
    closest: Duration,
    last_ack: Option<Instant>,
    held_until: Option<Instant>,
    backoff: Duration,
    next_trial: Option<Instant>,
    relax_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Steady,
    /// The first round after a change still carries the data that earlier ACKs released.
    Settling(Baseline),
    Measuring(Baseline),
}

/// How things stood before a trial.
#[derive(Clone, Copy, Debug)]
struct Baseline {
    interval: Duration,
    spacing: Duration,
    queue: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Round {
    began: Instant,
    packets: u32,
    acks: u32,
}

impl Thinning {
    /// `max_ack_delay` is what this end promised in the handshake.
    pub fn new(max_ack_delay: Duration) -> Self {
        Self {
            // A timer may fire that much late.
            longest: max_ack_delay.saturating_sub(MIN_DELAY),
            interval: Duration::ZERO,
            state: State::Steady,
            round: None,
            last_packet: None,
            closest: Duration::MAX,
            last_ack: None,
            held_until: None,
            backoff: MIN_BACKOFF,
            next_trial: None,
            relax_at: None,
        }
    }

    /// Starts over, on a path of which nothing is known.
    pub fn restart(&mut self) {
        *self = Self::new(self.longest + MIN_DELAY);
    }

    /// The least time between two ACKs. It is zero while they are not thinned.
    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// Records an ack-eliciting packet.
    pub fn on_packet(&mut self, now: Instant, len: usize) {
        if let Some(last) = self.last_packet.replace(now)
            && len >= MIN_TIMED_LEN
        {
            self.closest = self.closest.min(now.saturating_duration_since(last));
        }
        let round = self.round.get_or_insert(Round::new(now));
        round.packets = round.packets.saturating_add(1);
    }

    /// Whether an ACK that is due has to wait. [`poll_timeout`](Self::poll_timeout) says how long.
    pub fn holds(&mut self, now: Instant) -> bool {
        let release = self.last_ack.map(|at| at + self.interval);
        self.held_until = release.filter(|&release| release > now);
        self.held_until.is_some()
    }

    /// Records that an ACK leaves.
    pub fn on_ack_sent(&mut self, now: Instant) {
        (self.last_ack, self.held_until) = (Some(now), None);
        if let Some(round) = &mut self.round {
            round.acks = round.acks.saturating_add(1);
        }
    }

    /// Takes the round-trip time that the peer's ACK has just shown, and the least one.
    pub fn on_rtt(&mut self, now: Instant, latest: Duration, min: Duration) {
        let Some(round) = self.round.take_if(|round| now >= round.began + latest) else {
            return;
        };
        self.round = Some(Round::new(now));
        let span = now.saturating_duration_since(round.began);
        let spacing = span / round.packets.max(1);
        let queue = latest.saturating_sub(min);
        self.state = match self.state {
            State::Settling(before) => State::Measuring(before),
            State::Measuring(before) if !before.is_bettered_by(spacing, queue) => {
                self.interval = before.interval;
                self.next_trial = Some(now + self.backoff);
                self.backoff = (2 * self.backoff).min(MAX_BACKOFF);
                State::Steady
            }
            state => {
                if let State::Measuring(_) = state {
                    (self.backoff, self.relax_at) = (MIN_BACKOFF, Some(now + RELAX_PERIOD));
                }
                let may_be_ours = queue >= MIN_QUEUE.max(min / 2)
                    && round.packets >= MIN_PACKETS
                    && spacing.div_f64(IDLE_FACTOR) > self.closest;
                let ack_spacing = span / round.acks.max(1);
                if may_be_ours && self.may_try(now, ack_spacing) {
                    let longer = (TRIAL_FACTOR * ack_spacing).min(self.longest);
                    State::Settling(Baseline {
                        interval: std::mem::replace(&mut self.interval, longer),
                        spacing,
                        queue,
                    })
                } else {
                    self.relax(now, spacing);
                    State::Steady
                }
            }
        };
    }

    /// Fires the timer, if it is due.
    pub fn update(&mut self, now: Instant) {
        self.held_until.take_if(|until| *until <= now);
    }

    /// When a held ACK may leave.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.held_until
    }

    fn may_try(&self, now: Instant, ack_spacing: Duration) -> bool {
        ack_spacing.max(self.interval) < self.longest && self.next_trial.is_none_or(|at| now >= at)
    }

    /// Thinning ends once it holds back no ACK of packets that are `spacing` apart.
    fn relax(&mut self, now: Instant, spacing: Duration) {
        if self.relax_at.take_if(|at| *at <= now).is_some() {
            self.interval -= self.interval / 4;
            if self.interval > spacing {
                self.relax_at = Some(now + RELAX_PERIOD);
            } else {
                self.interval = Duration::ZERO;
            }
        }
    }
}

impl Baseline {
    fn is_bettered_by(self, spacing: Duration, queue: Duration) -> bool {
        let needed = match queue <= self.queue {
            true => RATE_GAIN,
            false => LARGE_RATE_GAIN,
        };
        spacing.mul_f64(needed) <= self.spacing
    }
}

impl Round {
    fn new(began: Instant) -> Self {
        Self {
            began,
            packets: 0,
            acks: 0,
        }
    }
}
