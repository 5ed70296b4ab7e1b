//! Mahimahi traces: each line is a millisecond at which the link may deliver 1,500 bytes.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use sidekick_units::{Bytes, read_text};

use crate::ip::FULL_PACKET;

/// Some twenty minutes at 100 Mbit/s.
const MAX_FILE_SIZE: Bytes = Bytes(64 << 20);

/// A link's recorded capacity. It parses from the path of its file, and repeats when it ends.
#[derive(Clone, PartialEq, Eq)]
pub struct Trace {
    path: PathBuf,
    /// In order. The last, which is above zero, is the period.
    millis: Arc<[u32]>,
}

/// A trace at play, from a point that the seed picks.
#[derive(Debug)]
pub(super) struct Replay {
    trace: Trace,
    offset: Duration,
    /// When the first packet came.
    origin: Option<Instant>,
    /// Bytes of opportunities that are used or gone, counted from the trace's beginning.
    spent: u64,
}

impl Trace {
    fn period(&self) -> u64 {
        self.millis.last().copied().map_or(1, u64::from)
    }

    /// How many opportunities come before `time`.
    fn count_before(&self, time: Duration) -> u64 {
        let Some(last) = (time.as_nanos().div_ceil(1_000_000) as u64).checked_sub(1) else {
            return 0;
        };
        let (rounds, rest) = (last / self.period(), last % self.period());
        let within = self.millis.partition_point(|&at| u64::from(at) <= rest);
        rounds * self.millis.len() as u64 + within as u64
    }

    fn time_of(&self, index: u64) -> Duration {
        let len = self.millis.len() as u64;
        let within = self.millis[(index % len) as usize];
        Duration::from_millis(index / len * self.period() + u64::from(within))
    }
}

impl Replay {
    pub(super) fn new(trace: &Trace, rng: &mut Rng) -> Self {
        Self {
            trace: trace.clone(),
            offset: Duration::from_millis(rng.u64(..trace.period())),
            origin: None,
            spent: 0,
        }
    }

    /// How long a packet takes whose turn comes at `turn`. As in Mahimahi, packets share an
    /// opportunity by bytes, and one that finds the queue empty is lost.
    pub(super) fn serve(&mut self, turn: Instant, size: Bytes) -> Duration {
        self.origin.get_or_insert(turn);
        let time = self.position(turn);
        self.spent = self
            .spent
            .max(self.trace.count_before(time) * FULL_PACKET.0)
            + size.0;
        let last = self.spent.saturating_sub(1) / FULL_PACKET.0;
        self.trace.time_of(last).saturating_sub(time)
    }

    pub(super) fn bytes_between(&self, start: Instant, end: Instant) -> Bytes {
        // An opportunity at `start` itself has been taken, and one at `end` is still to come.
        let through = |at| {
            self.trace
                .count_before(self.position(at) + Duration::from_nanos(1))
        };
        Bytes(through(end).saturating_sub(through(start)) * FULL_PACKET.0)
    }

    fn position(&self, time: Instant) -> Duration {
        self.offset + time.saturating_duration_since(self.origin.unwrap_or(time))
    }
}

impl FromStr for Trace {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let unreadable = |cause: &dyn fmt::Display| {
            format!("the trace {name:?}: {cause}; is this the right file?")
        };
        // Absolute, because a real run reads it again from another folder.
        let path = std::path::absolute(name).map_err(|error| unreadable(&error))?;
        let text = read_text(&path, MAX_FILE_SIZE).map_err(|error| unreadable(&error))?;
        let millis = parse(&text).map_err(|cause| {
            format!("the trace {name:?} {cause}; give one millisecond a line, in rising order")
        })?;
        Ok(Self { path, millis })
    }
}

fn parse(text: &str) -> Result<Arc<[u32]>, String> {
    let mut millis = Vec::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        match line.parse::<u32>() {
            Ok(at) if millis.last().is_none_or(|&last| last <= at) => millis.push(at),
            Ok(_) => return Err(format!("goes back in time at line {number}")),
            Err(_) if line.is_empty() => {}
            Err(_) => return Err(format!("has no whole number at line {number}")),
        }
    }
    match millis.last() {
        None | Some(0) => Err("has no length".into()),
        Some(_) => Ok(millis.into()),
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Trace({self})")
    }
}

#[cfg(test)]
mod tests;
