//! A first-in, first-out queue that drains at the link's rate, and the ways in which it drops.

use std::time::Instant;

use fastrand::Rng;
use sidekick_units::Bytes;

use super::capacity::Capacity;
use super::spec::Discipline;
use crate::ip::FULL_PACKET;

/// The weight of each sample in RED's average: the customary value.
const RED_WEIGHT: f64 = 0.002;
/// RED's drop chance at its upper threshold: the customary value.
const RED_MAX_CHANCE: f64 = 0.1;
/// The drop chance of a queue that is over half full.
const HALF_FULL_CHANCE: f64 = 0.25;

#[derive(Debug)]
pub(super) struct Queue {
    capacity: Capacity,
    limit: Bytes,
    early: EarlyDrop,
    /// When the last admitted packet has left.
    empty_at: Option<Instant>,
}

#[derive(Debug)]
enum EarlyDrop {
    Never,
    Red(Red),
    HalfFull(Rng),
}

impl Queue {
    pub(super) fn new(capacity: Capacity, limit: Bytes, discipline: Discipline, rng: Rng) -> Self {
        Self {
            capacity,
            limit,
            early: match discipline {
                Discipline::Red => EarlyDrop::Red(Red::new(limit, rng)),
                Discipline::HalfFull => EarlyDrop::HalfFull(rng),
                _ => EarlyDrop::Never,
            },
            empty_at: None,
        }
    }

    /// Returns when the packet's last bit leaves, or nothing if it is dropped. In place of an
    /// early drop it calls `mark`, which says whether it could mark the packet.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        size: Bytes,
        mark: impl FnOnce() -> bool,
    ) -> Option<Instant> {
        let backlog = self.backlog(now);
        let empty_at = self.empty_at.unwrap_or(now).max(now);
        let idle_since = self.empty_at.replace(empty_at).unwrap_or(empty_at);
        let dropped_early = match &mut self.early {
            EarlyDrop::Never => false,
            EarlyDrop::Red(red) => {
                red.drops(backlog, self.capacity.bytes_between(idle_since, empty_at))
            }
            EarlyDrop::HalfFull(rng) => {
                backlog.0 > self.limit.0 / 2 && rng.f64() < HALF_FULL_CHANCE
            }
        };
        if backlog.0 + size.0 > self.limit.0 || (dropped_early && !mark()) {
            return None;
        }
        self.empty_at = Some(empty_at + self.capacity.serve(empty_at, empty_at - now, size));
        self.empty_at
    }

    pub(super) fn backlog(&self, now: Instant) -> Bytes {
        self.capacity
            .bytes_between(now, self.empty_at.unwrap_or(now))
    }
}

/// Random early detection, with its thresholds at a twelfth and a quarter of the limit.
#[derive(Debug)]
struct Red {
    lower: f64,
    upper: f64,
    average: f64,
    since_drop: f64,
    rng: Rng,
}

impl Red {
    fn new(limit: Bytes, rng: Rng) -> Self {
        Self {
            lower: limit.0 as f64 / 12.0,
            upper: limit.0 as f64 / 4.0,
            average: 0.0,
            since_drop: 0.0,
            rng,
        }
    }

    /// `unused` is what the link could have sent while it stood idle, which ages the average.
    fn drops(&mut self, backlog: Bytes, unused: Bytes) -> bool {
        self.average *= (1.0 - RED_WEIGHT).powf(unused.0 as f64 / FULL_PACKET.0 as f64);
        self.average += RED_WEIGHT * (backlog.0 as f64 - self.average);
        if self.average < self.lower {
            self.since_drop = 0.0;
            return false;
        }
        let chance = RED_MAX_CHANCE * (self.average - self.lower) / (self.upper - self.lower);
        // The chance grows with each packet since the last drop, which spaces drops evenly.
        let dropped = self.average >= self.upper
            || self.rng.f64() * (1.0 - self.since_drop * chance) < chance;
        self.since_drop = if dropped { 0.0 } else { self.since_drop + 1.0 };
        dropped
    }
}
