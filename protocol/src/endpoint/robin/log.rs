//! The packets recently sent, and what the proxy's reports have shown of each.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use crate::{LossCause, Packet};

/// A position counts all packets ever logged, so it outlives trimming.
#[derive(Debug, Default)]
pub(super) struct Log {
    entries: VecDeque<Entry>,
    /// Apart from the entries, so that a decoder can take them as one slice.
    ids: VecDeque<u32>,
    first: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) sent: Instant,
    pub(super) packet: Option<Packet>,
    pub(super) size: u16,
    pub(super) fate: Fate,
    /// Who lost it, or lost the packets around it if its own fate is unknown.
    pub(super) cause: Option<LossCause>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// No report has covered it.
    Pending,
    Delivered,
    /// Later packets arrived without it; it may only be reordered.
    Missing,
    Lost,
    /// A collision or a failed decode hid its fate, which is left to the base protocol.
    Unknown,
}

impl Log {
    pub(super) fn positions(&self) -> Range<u64> {
        self.first..self.first + self.ids.len() as u64
    }

    pub(super) fn push(&mut self, now: Instant, id: u32, size: usize, packet: Option<Packet>) {
        self.entries.push_back(Entry {
            sent: now,
            packet,
            size: size.try_into().unwrap_or(u16::MAX),
            fate: Fate::Pending,
            cause: None,
        });
        self.ids.push_back(id);
    }

    pub(super) fn get(&self, position: u64) -> Option<&Entry> {
        self.entries.get(position.checked_sub(self.first)? as usize)
    }

    pub(super) fn set_fate(&mut self, position: u64, fate: Fate) {
        let index = position.checked_sub(self.first);
        if let Some(entry) = index.and_then(|index| self.entries.get_mut(index as usize)) {
            entry.fate = fate;
        }
    }

    /// Gives `cause` to the packets at `positions`.
    pub(super) fn set_cause(&mut self, positions: Range<u64>, cause: LossCause) {
        let end = self.index(positions.end);
        for entry in (self.entries).range_mut(self.index(positions.start).min(end)..end) {
            entry.cause = Some(cause);
        }
    }

    /// The entry of the packet with this number.
    pub(super) fn find(&self, number: u64) -> Option<&Entry> {
        let is_it = |entry: &&Entry| entry.packet.is_some_and(|packet| packet.number == number);
        self.entries.iter().rfind(is_it)
    }

    /// Position, identifier and entry of those at `positions` that are still logged.
    pub(super) fn range(
        &self,
        positions: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, u32, &Entry)> {
        let end = self.index(positions.end);
        (self.index(positions.start)..end).map(|index| {
            (
                self.first + index as u64,
                self.ids[index],
                &self.entries[index],
            )
        })
    }

    /// Gives `fate` to every pending packet at `positions`, and says how many there were.
    pub(super) fn settle(&mut self, positions: Range<u64>, fate: Fate) -> u64 {
        let end = self.index(positions.end);
        let entries = self
            .entries
            .range_mut(self.index(positions.start).min(end)..end);
        let mut count = 0;
        for entry in entries.filter(|entry| entry.fate == Fate::Pending) {
            entry.fate = fate;
            count += 1;
        }
        count
    }

    pub(super) fn all_ids(&mut self) -> &[u32] {
        self.ids.make_contiguous()
    }

    /// Drops the packets before `position` that were sent before `time`.
    pub(super) fn trim(&mut self, position: u64, time: Instant) {
        let old = self.entries.partition_point(|entry| entry.sent < time);
        self.drop_first(old.min(self.index(position)));
    }

    pub(super) fn clear(&mut self) {
        self.drop_first(self.ids.len());
    }

    fn drop_first(&mut self, count: usize) {
        self.entries.drain(..count);
        self.ids.drain(..count);
        self.first += count as u64;
    }

    fn index(&self, position: u64) -> usize {
        position
            .saturating_sub(self.first)
            .min(self.ids.len() as u64) as usize
    }
}
