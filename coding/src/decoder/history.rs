//! The newest source symbols, kept for subtracting from repair symbols.

use crate::symbol::{ALIGNMENT, LENGTH_SIZE, MAX_SYMBOL_SIZE, aligned_start, write_source};

/// Twice the longest window, which leaves room for symbols that arrive late.
const CAPACITY: u64 = 512;

/// Whole cache lines, and no power of two, so that the slots do not compete for the same cache sets.
const SLOT_SIZE: usize = MAX_SYMBOL_SIZE + ALIGNMENT;

/// A ring of source symbols, indexed by position. Positions are below `u64::MAX`.
#[derive(Default)]
pub struct History {
    /// One more than the position in each slot, or zero if it has none. These lie apart from the
    /// symbols so that checking a window touches little memory.
    tags: Vec<u64>,
    /// The slots, which are aligned by hand. glibc cannot reuse a freed block for an aligned one of
    /// the same size, so a program that makes many decoders would grow.
    bytes: Vec<u8>,
    /// One more than the newest position.
    end: u64,
}

impl History {
    /// The oldest position that is kept.
    pub fn start(&self) -> u64 {
        self.end.saturating_sub(CAPACITY)
    }

    pub fn contains(&self, position: u64) -> bool {
        self.tags.get(slot(position)) == Some(&(position + 1))
    }

    pub fn get(&self, position: u64) -> Option<&[u8]> {
        self.contains(position).then(|| {
            let symbol = &self.bytes[self.offset(position)..];
            let length = u16::from_be_bytes([symbol[0], symbol[1]]);
            &symbol[..LENGTH_SIZE + usize::from(length)]
        })
    }

    /// Does nothing if the position is too old to keep.
    pub fn insert(&mut self, position: u64, packet: &[u8]) {
        if position < self.start() {
            return;
        }
        if self.tags.is_empty() {
            self.tags.resize(CAPACITY as usize, 0);
            self.bytes = vec![0; ALIGNMENT + CAPACITY as usize * SLOT_SIZE];
        }
        self.end = self.end.max(position + 1);
        self.tags[slot(position)] = position + 1;
        let offset = self.offset(position);
        write_source(packet, &mut self.bytes[offset..]);
    }

    fn offset(&self, position: u64) -> usize {
        aligned_start(&self.bytes) + slot(position) * SLOT_SIZE
    }
}

fn slot(position: u64) -> usize {
    (position % CAPACITY) as usize
}
