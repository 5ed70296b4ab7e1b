//! A link's rate over time: fixed, granted in steps as a satellite's is, or recorded.

use std::time::{Duration, Instant};

use fastrand::Rng;
use sidekick_units::{Bandwidth, Bytes};

use super::spec::{Direction, LinkSpec};
use super::trace::Replay;

/// A packet that has queued this long makes the terminal ask for more. A burst queues for less, so
/// only a sender that fills its present grant gets another.
const GRANT_REQUEST_DELAY: Duration = Duration::from_millis(300);
/// Each grant multiplies the rate by this.
const STEP: f64 = 2.0;

#[derive(Debug)]
pub(super) struct Capacity {
    first: Bandwidth,
    full: Bandwidth,
    /// Each grant and when it takes effect, in order. The last may be yet to come.
    grants: Vec<(Instant, Bandwidth)>,
    delay: Duration,
    rng: Rng,
    replay: Option<Replay>,
}

impl Capacity {
    pub(super) fn new(spec: &LinkSpec, direction: Direction, seed: u64) -> Self {
        let full = spec.rate_toward(direction);
        let first = spec.first_grant.filter(|first| *first < full);
        let trace = match direction {
            Direction::Down => spec.trace.as_ref(),
            Direction::Up => spec.up_trace.as_ref(),
        };
        Self {
            replay: trace.map(|trace| Replay::new(trace, &mut Rng::with_seed(seed))),
            first: first.unwrap_or(full),
            full,
            grants: Vec::new(),
            delay: spec.grant_delay,
            rng: Rng::with_seed(seed),
        }
    }

    /// How long a packet takes whose turn comes at `turn`, after it has `waited`.
    pub(super) fn serve(&mut self, turn: Instant, waited: Duration, size: Bytes) -> Duration {
        if let Some(replay) = &mut self.replay {
            return replay.serve(turn, size);
        }
        let rate = self.rate_at(turn);
        let asked = self.grants.last().is_some_and(|(at, _)| *at > turn);
        if rate < self.full && waited >= GRANT_REQUEST_DELAY && !asked {
            let delay = self.delay.mul_f64(0.5 + self.rng.f64());
            let next = Bandwidth((STEP * rate.0).min(self.full.0));
            self.grants.push((turn + delay, next));
        }
        rate.time_for(size)
    }

    /// What the link can send from `start` to `end`.
    pub(super) fn bytes_between(&self, start: Instant, end: Instant) -> Bytes {
        if let Some(replay) = &self.replay {
            return replay.bytes_between(start, end);
        }
        let changes = self.grants.iter().map(|(at, _)| *at);
        let (mut from, mut bytes) = (start, 0);
        for to in changes.filter(|at| (start..end).contains(at)).chain([end]) {
            let time = to.saturating_duration_since(from);
            bytes += self.rate_at(from).bytes_in(time).0;
            from = to;
        }
        Bytes(bytes)
    }

    fn rate_at(&self, time: Instant) -> Bandwidth {
        let granted = self.grants.iter().rfind(|(at, _)| *at <= time);
        granted.map_or(self.first, |(_, rate)| *rate)
    }
}
