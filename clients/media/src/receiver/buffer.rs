//! The de-jitter buffer: puts frames in order, and keeps track of those that are missing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use sidekick_protocol::Endpoint;

use crate::wire::{Frame, MAX_RANGES, WINDOW};

/// The endpoint withholds no gap longer than this.
const LONGEST_HELD_GAP: u64 = 255;

#[derive(Debug)]
pub(super) struct Buffer {
    /// The next frame to play.
    next: u64,
    /// Every frame from `next` up to here is either held or missing.
    end: u64,
    held: BTreeMap<u64, (Instant, Frame)>,
    missing: BTreeMap<u64, Missing>,
}

#[derive(Debug)]
struct Missing {
    noticed: Instant,
    /// The packets that went missing with it, one of which had it.
    carriers: Range<u64>,
    nacked: Option<Instant>,
}

/// What leaves the buffer.
pub(super) enum Release {
    Frame { arrived: Instant, frame: Frame },
    Lost(u64),
}

impl Buffer {
    pub fn starting_at(next: u64) -> Self {
        Self {
            next,
            end: next,
            held: BTreeMap::new(),
            missing: BTreeMap::new(),
        }
    }

    pub fn next(&self) -> u64 {
        self.next
    }

    /// Notes that the frames before `end` were sent. The oldest past the window are given up.
    pub fn expect(&mut self, now: Instant, end: u64, carriers: &Range<u64>) {
        let oldest = end.saturating_sub(WINDOW);
        for number in self.end.max(oldest)..end {
            let missing = Missing {
                noticed: now,
                carriers: carriers.clone(),
                nacked: None,
            };
            self.missing.insert(number, missing);
        }
        self.end = self.end.max(end);
        self.give_up_before(oldest);
    }

    /// Takes a frame that is expected, and says whether it was missing.
    pub fn insert(&mut self, now: Instant, number: u64, frame: Frame) -> bool {
        let is_new = self.missing.remove(&number).is_some();
        if is_new {
            self.held.insert(number, (now, frame));
        }
        is_new
    }

    pub fn give_up_before(&mut self, number: u64) {
        while let Some(oldest) = self.missing.first_entry()
            && *oldest.key() < number
        {
            oldest.remove();
        }
    }

    /// When the oldest missing frame has been waited for long enough.
    pub fn expiry(&self, deadline: Duration) -> Option<Instant> {
        Some(self.missing.first_key_value()?.1.noticed + deadline)
    }

    pub fn expire(&mut self, now: Instant, deadline: Duration) {
        while self.expiry(deadline).is_some_and(|at| at <= now) {
            self.missing.pop_first();
        }
    }

    /// Takes what is next in order, unless it is still waited for.
    pub fn release(&mut self) -> Option<Release> {
        if let Some((arrived, frame)) = self.held.remove(&self.next) {
            self.next += 1;
            return Some(Release::Frame { arrived, frame });
        }
        let firsts = [self.held.keys().next(), self.missing.keys().next()];
        let resume = *firsts.into_iter().flatten().min().unwrap_or(&self.end);
        let lost = resume - std::mem::replace(&mut self.next, resume);
        (lost > 0).then_some(Release::Lost(lost))
    }

    /// When a NACK is next due.
    pub fn nack_due(&self, retry: Duration, endpoint: &Endpoint) -> Option<Instant> {
        let missing = self.missing.values();
        missing
            .filter_map(|missing| missing.nack_due(retry, endpoint))
            .min()
    }

    /// The frames for a NACK that is sent now.
    pub fn nack(&mut self, now: Instant, retry: Duration, endpoint: &Endpoint) -> Vec<Range<u64>> {
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for (&number, missing) in &mut self.missing {
            let due = missing.nack_due(retry, endpoint);
            if due.is_none_or(|at| at > now) {
                continue;
            }
            if let Some(last) = ranges.last_mut().filter(|last| last.end == number) {
                last.end += 1;
            } else if ranges.len() < MAX_RANGES {
                ranges.push(number..number + 1);
            } else {
                break;
            }
            missing.nacked = Some(now);
        }
        ranges
    }
}

impl Missing {
    fn nack_due(&self, retry: Duration, endpoint: &Endpoint) -> Option<Instant> {
        match self.nacked {
            Some(at) => Some(at + retry),
            None => (!self.is_withheld(endpoint)).then_some(self.noticed),
        }
    }

    /// Whether a proxy may still repair one of the packets that went missing with it.
    fn is_withheld(&self, endpoint: &Endpoint) -> bool {
        let mut packets = self.carriers.clone();
        packets.end.saturating_sub(packets.start) <= LONGEST_HELD_GAP
            && packets.any(|number| endpoint.is_awaited(number))
    }
}
