//! The packets recently sent, and what the proxy's reports have shown of each.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use crate::{LossCause, Packet};

/// A position counts all packets ever logged, so it outlives trimming.
#[derive(Debug, Default)]
pub(super) struct SentLog {
    entries: VecDeque<Entry>,
    /// Stored separately from the entries, so that a decoder can take them as one slice.
    ids: VecDeque<u32>,
    first: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) sent: Instant,
    pub(super) packet: Option<Packet>,
    pub(super) size: u16,
    pub(super) state: PacketState,
    /// The cause of its loss, or of the losses around it if its own state is unknown.
    pub(super) cause: Option<LossCause>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PacketState {
    /// No report has covered it.
    Pending,
    Delivered,
    /// Later packets arrived without it; it may only be reordered.
    Missing,
    Lost,
    /// A collision or a failed decode hid whether it arrived, so the base protocol decides.
    Unknown,
}

impl SentLog {
    pub(super) fn positions(&self) -> Range<u64> {
        self.first..self.first + self.ids.len() as u64
    }

    pub(super) fn push(&mut self, now: Instant, id: u32, size: usize, packet: Option<Packet>) {
        self.entries.push_back(Entry {
            sent: now,
            packet,
            size: size.try_into().unwrap_or(u16::MAX),
            state: PacketState::Pending,
            cause: None,
        });
        self.ids.push_back(id);
    }

    pub(super) fn get(&self, position: u64) -> Option<&Entry> {
        self.entries.get(position.checked_sub(self.first)? as usize)
    }

    pub(super) fn set_state(&mut self, position: u64, state: PacketState) {
        let index = position.checked_sub(self.first);
        if let Some(entry) = index.and_then(|index| self.entries.get_mut(index as usize)) {
            entry.state = state;
        }
    }

    /// Gives `cause` to the packets at `positions`.
    pub(super) fn set_cause(&mut self, positions: Range<u64>, cause: LossCause) {
        for entry in self.entries.range_mut(self.indices(positions)) {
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
        let item = |at| (self.first + at as u64, self.ids[at], &self.entries[at]);
        self.indices(positions).map(item)
    }

    /// Gives `state` to every pending packet at `positions`, and says how many there were.
    pub(super) fn settle(&mut self, positions: Range<u64>, state: PacketState) -> u64 {
        let entries = self.entries.range_mut(self.indices(positions));
        let mut count = 0;
        for entry in entries.filter(|entry| entry.state == PacketState::Pending) {
            entry.state = state;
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

    fn indices(&self, positions: Range<u64>) -> Range<usize> {
        let end = self.index(positions.end);
        self.index(positions.start).min(end)..end
    }

    fn index(&self, position: u64) -> usize {
        position
            .saturating_sub(self.first)
            .min(self.ids.len() as u64) as usize
    }
}
