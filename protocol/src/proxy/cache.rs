//! The packets that may still need repair, in the order forwarded (Packrat, section 6.1).

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use super::cache_budget::Reservation;
use crate::Ecn;

/// The first allocation, which holds a few full-sized packets.
const MIN_BYTES: usize = 8 * 1024;
/// A reservation has one entry for every so many bytes, and the rest is for payloads. This limits
/// the number of entries, so tiny packets cannot make the searches long.
const BYTES_PER_ENTRY: usize = 256;
const ENTRY_SIZE: usize = size_of::<Entry>() + size_of::<u32>();
/// Identifiers that a search compares at once, in vector registers.
const STRIDE: usize = 64;
/// The number of recent packets that a new one is compared with, to detect a duplicate.
const RECENT: usize = 8;

/// A packet's position counts all packets ever pushed, so it outlives evictions.
#[derive(Debug)]
pub(super) struct Cache {
    bytes: VecDeque<u8>,
    entries: VecDeque<Entry>,
    /// Stored separately from the entries, so that they can be searched and sketched as slices.
    ids: VecDeque<u32>,
    /// The first packet fills every slot, since no identifier is free to stand for none.
    recent: Option<[u32; RECENT]>,
    first_position: u64,
    first_offset: u64,
    reservation: Reservation,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// Where the packet ends, counting all bytes ever pushed.
    end: u64,
    forwarded: Instant,
    ecn: Ecn,
}

impl Cache {
    pub(super) fn new(reservation: Reservation) -> Self {
        Self {
            bytes: VecDeque::new(),
            entries: VecDeque::new(),
            ids: VecDeque::new(),
            recent: None,
            first_position: 0,
            first_offset: 0,
            reservation,
        }
    }

    pub(super) fn positions(&self) -> Range<u64> {
        self.first_position..self.first_position + self.ids.len() as u64
    }

    /// Notes a packet, and says whether it has just passed already. An endpoint counts a duplicate
    /// once, so caching it twice would make it look lost.
    #[inline]
    pub(super) fn is_duplicate(&mut self, id: u32) -> bool {
        let slot = self.positions().end as usize % RECENT;
        let Some(recent) = &mut self.recent else {
            self.recent = Some([id; RECENT]);
            return false;
        };
        let seen = contains_id(recent, id);
        if !seen {
            recent[slot] = id;
        }
        seen
    }

    /// Whether a packet of `len` bytes fits, after growing if the budget allows.
    #[inline]
    pub(super) fn has_room_for(&mut self, len: usize) -> bool {
        self.fits(len) || self.grow_for(len)
    }

    #[inline]
    fn fits(&self, len: usize) -> bool {
        let (entries, bytes) = room_in(self.reservation.bytes());
        self.ids.len() < entries && self.bytes.len() + len <= bytes
    }

    #[cold]
    fn grow_for(&mut self, len: usize) -> bool {
        let needed = reservation_for(self.ids.len() + 1, self.bytes.len() + len);
        if self.reservation.grow_to(needed) {
            let (entries, bytes) = room_in(self.reservation.bytes());
            self.bytes
                .reserve_exact(bytes.saturating_sub(self.bytes.len()));
            self.entries.reserve_exact(entries - self.entries.len());
            self.ids.reserve_exact(entries - self.ids.len());
        }
        self.fits(len)
    }

    pub(super) fn len(&self) -> u64 {
        self.ids.len() as u64
    }

    pub(super) fn holds_memory(&self) -> bool {
        self.reservation.bytes() > 0
    }

    /// The caller has made room.
    #[inline]
    pub(super) fn push(&mut self, now: Instant, id: u32, payload: &[u8], ecn: Ecn) {
        self.bytes.extend(payload);
        let end = self.first_offset + self.bytes.len() as u64;
        self.entries.push_back(Entry {
            end,
            forwarded: now,
            ecn,
        });
        self.ids.push_back(id);
    }

    /// Drops every packet before `position`.
    pub(super) fn evict_before(&mut self, position: u64) {
        let count = self.index(position);
        let Some(last) = count.checked_sub(1).map(|index| self.entries[index]) else {
            return;
        };
        self.bytes.drain(..(last.end - self.first_offset) as usize);
        self.entries.drain(..count);
        self.ids.drain(..count);
        self.first_offset = last.end;
        self.first_position += count as u64;
    }

    /// Hands memory back once most of it is unused.
    pub(super) fn shrink(&mut self) {
        let keep = match self.ids.len() {
            0 => 0,
            packets => reservation_for(2 * packets, 2 * self.bytes.len()),
        };
        if keep < self.reservation.bytes() {
            self.reservation.shrink_to(keep);
            let (entries, bytes) = room_in(keep);
            self.bytes.shrink_to(bytes);
            self.entries.shrink_to(entries);
            self.ids.shrink_to(entries);
        }
    }

    /// The position of the first packet forwarded at or after `time`.
    pub(super) fn first_since(&self, time: Instant) -> u64 {
        self.first_position + self.entries.partition_point(|entry| entry.forwarded < time) as u64
    }

    /// When the first packet from `position` on was forwarded.
    pub(super) fn time_from(&self, position: u64) -> Option<Instant> {
        Some(self.entries.get(self.index(position))?.forwarded)
    }

    /// The first position from `from` on that holds `id`.
    pub(super) fn find(&self, id: u32, from: u64) -> Option<u64> {
        let mut position = self.first_position + self.index(from) as u64;
        let runs = self.ids(from..u64::MAX);
        for stride in runs.into_iter().flat_map(|run| run.chunks(STRIDE)) {
            if contains_id(stride, id) {
                return Some(position + stride.iter().position(|&other| other == id)? as u64);
            }
            position += stride.len() as u64;
        }
        None
    }

    /// The last position before `before` that holds `id`.
    pub(super) fn find_before(&self, id: u32, before: u64) -> Option<u64> {
        let mut position = self.first_position + self.index(before) as u64;
        let runs = self.ids(0..before);
        for stride in runs.into_iter().rev().flat_map(|run| run.rchunks(STRIDE)) {
            position -= stride.len() as u64;
            if contains_id(stride, id) {
                return Some(position + stride.iter().rposition(|&other| other == id)? as u64);
            }
        }
        None
    }

    /// The identifiers at `positions`, in at most two runs.
    pub(super) fn ids(&self, positions: Range<u64>) -> [&[u32]; 2] {
        runs(
            &self.ids,
            self.index(positions.start)..self.index(positions.end),
        )
    }

    pub(super) fn all_ids(&mut self) -> &[u32] {
        self.ids.make_contiguous()
    }

    /// The packet at `position`, in at most two pieces; nothing if it has left.
    #[inline]
    pub(super) fn packet(&self, position: u64) -> [&[u8]; 2] {
        if !self.positions().contains(&position) {
            return [&[]; 2];
        }
        let index = self.index(position);
        let end_of = |index: usize| (self.entries[index].end - self.first_offset) as usize;
        runs(
            &self.bytes,
            index.checked_sub(1).map_or(0, end_of)..end_of(index),
        )
    }

    /// The codepoint with which the packet at `position` was forwarded. It must still be here.
    #[inline]
    pub(super) fn ecn(&self, position: u64) -> Ecn {
        let entry = self.entries.get(self.index(position));
        entry.map_or(Ecn::NotEct, |entry| entry.ecn)
    }

    /// Replaces `out` with the packet at `position`, and says whether it is still here.
    pub(super) fn copy(&self, position: u64, out: &mut Vec<u8>) -> bool {
        out.clear();
        for piece in self.packet(position) {
            out.extend_from_slice(piece);
        }
        self.positions().contains(&position)
    }

    /// Clamps to what is cached.
    fn index(&self, position: u64) -> usize {
        position
            .saturating_sub(self.first_position)
            .min(self.ids.len() as u64) as usize
    }
}

/// The packets, and the bytes of payload, that a reservation holds.
#[inline]
fn room_in(reservation: usize) -> (usize, usize) {
    let entries = reservation / BYTES_PER_ENTRY;
    (entries, reservation - entries * ENTRY_SIZE)
}

fn reservation_for(packets: usize, bytes: usize) -> usize {
    let entries = packets.max(bytes.div_ceil(BYTES_PER_ENTRY - ENTRY_SIZE));
    (entries.next_power_of_two() * BYTES_PER_ENTRY).max(MIN_BYTES)
}

/// It does not stop early, which lets it be vectorised.
#[inline]
fn contains_id(ids: &[u32], id: u32) -> bool {
    ids.iter().fold(false, |seen, &other| seen | (other == id))
}

fn runs<T>(deque: &VecDeque<T>, range: Range<usize>) -> [&[T]; 2] {
    let (front, back) = deque.as_slices();
    let Range { start, end } = range;
    let split = front.len();
    [
        front
            .get(start.min(split)..end.min(split))
            .unwrap_or_default(),
        back.get(start.saturating_sub(split)..end.saturating_sub(split))
            .unwrap_or_default(),
    ]
}
