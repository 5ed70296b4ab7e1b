//! The newest source symbols, kept for subtracting from repair symbols.

use crate::symbol::Symbol;

/// Twice the longest window, which leaves room for symbols that arrive late.
const CAPACITY: u64 = 512;

/// A ring of source symbols, indexed by position. Positions are below `u64::MAX`.
#[derive(Default)]
pub struct History {
    /// One more than the position in each slot, or zero if it has none. These lie apart from the
    /// symbols so that checking a window touches little memory.
    tags: Vec<u64>,
    symbols: Vec<Symbol>,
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

    pub fn get(&self, position: u64) -> Option<&Symbol> {
        self.contains(position)
            .then(|| &self.symbols[slot(position)])
    }

    /// Does nothing if the position is too old to keep.
    pub fn insert(&mut self, position: u64, packet: &[u8]) {
        if position < self.start() {
            return;
        }
        if self.tags.is_empty() {
            self.tags.resize(CAPACITY as usize, 0);
            self.symbols.resize_with(CAPACITY as usize, Symbol::default);
        }
        self.end = self.end.max(position + 1);
        self.tags[slot(position)] = position + 1;
        self.symbols[slot(position)].set_packet(packet);
    }
}

fn slot(position: u64) -> usize {
    (position % CAPACITY) as usize
}
