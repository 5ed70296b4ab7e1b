//! Drops duplicate segments, and holds each of the others until the one before it in its flow has
//! been delivered.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::message::Segment;
use crate::tunnel::payload::memory_cost;

/// Positions that are remembered. An older segment is taken for a duplicate.
const HISTORY: u64 = 1 << 16;

/// What may wait behind gaps: 200 ms at 300 Mbit/s.
const MAX_HELD: usize = 8 << 20;

/// What was held leaves in bursts of this many segments, which a socket's default buffer takes.
const BURST: u32 = 32;
/// Each arrival lets this many more go, so that the backlog shrinks at any rate.
const RELEASED_PER_ARRIVAL: u32 = 2;
/// So does each interval, for when nothing arrives.
const RELEASED_PER_INTERVAL: u32 = 16;
const RELEASE_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Order {
    /// A ring of bits for the positions before `end`.
    seen: Vec<u64>,
    end: u64,
    held: BTreeMap<u64, Segment>,
    size: usize,
    /// The held segment that waits for each position.
    successors: BTreeMap<u64, u64>,
    /// Held segments that wait only for their turn.
    ready: VecDeque<u64>,
    /// When each held segment stops waiting, in the order of arrival.
    deadlines: VecDeque<(Instant, u64)>,
    /// The gaps before this position have been given up.
    overdue_end: u64,
    allowance: u32,
    refill_at: Option<Instant>,
}

impl Order {
    /// One more than the newest position.
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn has_seen(&self, position: u64) -> bool {
        let (word, bit) = slot(position);
        position < self.end && (self.end - position > HISTORY || self.seen[word] & bit != 0)
    }

    /// Takes a segment that has not been seen, and returns it if it need not wait.
    pub fn insert(&mut self, position: u64, segment: Segment, until: Instant) -> Option<Segment> {
        self.mark_seen(position);
        self.allowance = (self.allowance + RELEASED_PER_ARRIVAL).min(BURST);
        match segment.predecessor(position) {
            Some(before) if !self.has_seen(before) || self.held.contains_key(&before) => {
                self.size += memory_cost(&segment.bytes);
                self.held.insert(position, segment);
                self.successors.insert(before, position);
                self.deadlines.push_back((until, position));
                None
            }
            _ => {
                self.on_delivered(position);
                Some(segment)
            }
        }
    }

    /// The next held segment that may leave. `skip_gaps` gives up on gaps at once.
    pub fn pop(&mut self, now: Instant, skip_gaps: bool) -> Option<(u64, Segment)> {
        while let Some(&(until, position)) = self.deadlines.front() {
            match self.held.contains_key(&position) {
                true if until > now => break,
                true => self.overdue_end = self.overdue_end.max(position + 1),
                false => {}
            }
            self.deadlines.pop_front();
        }
        while let Some(position) = self.ready.front()
            && !self.held.contains_key(position)
        {
            self.ready.pop_front();
        }
        if self.refill_at.take_if(|at| *at <= now).is_some() {
            self.allowance = self.allowance.max(RELEASED_PER_INTERVAL);
        }
        let &oldest = self.held.keys().next()?;
        if skip_gaps || self.size > MAX_HELD {
            return self.release(oldest);
        }
        let overdue = (oldest < self.overdue_end).then_some(oldest);
        let position = overdue.or(self.ready.front().copied())?;
        if self.allowance == 0 {
            self.refill_at.get_or_insert(now + RELEASE_INTERVAL);
            return None;
        }
        self.allowance -= 1;
        self.release(position)
    }

    /// Up to date once `pop` has returned `None`.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.refill_at.or(self.deadlines.front().map(|&(at, _)| at))
    }

    pub fn size(&self) -> usize {
        self.size
    }

    fn release(&mut self, position: u64) -> Option<(u64, Segment)> {
        let segment = self.held.remove(&position)?;
        self.size -= memory_cost(&segment.bytes);
        if let Some(before) = segment.predecessor(position) {
            self.successors.remove(&before);
        }
        self.on_delivered(position);
        Some((position, segment))
    }

    fn on_delivered(&mut self, position: u64) {
        self.ready.extend(self.successors.remove(&position));
    }

    fn mark_seen(&mut self, position: u64) {
        self.seen
            .resize((HISTORY / u64::from(u64::BITS)) as usize, 0);
        if position.saturating_sub(self.end) >= HISTORY {
            self.seen.fill(0);
            self.end = position;
        }
        while self.end < position {
            // A whole word is cleared at once, so that a long jump costs little.
            let (word, bit) = slot(self.end);
            let is_whole = bit == 1 && position - self.end >= u64::BITS.into();
            self.seen[word] &= if is_whole { 0 } else { !bit };
            self.end += if is_whole { u64::BITS.into() } else { 1 };
        }
        let (word, bit) = slot(position);
        self.seen[word] |= bit;
        self.end = self.end.max(position + 1);
    }
}

fn slot(position: u64) -> (usize, u64) {
    let (index, width) = (position % HISTORY, u64::from(u64::BITS));
    ((index / width) as usize, 1 << (index % width))
}
