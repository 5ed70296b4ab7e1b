//! Joins the parts of a repair symbol.

use crate::wire::{MAX_PARTS, SymbolPart};

/// Parts leave back to back, so few symbols are incomplete at once even on a link that reorders.
const SLOTS: usize = 4;

#[derive(Debug, Default)]
pub(crate) struct Parts {
    /// By key.
    slots: [Slot; SLOTS],
    whole: Vec<u8>,
}

#[derive(Debug, Default)]
struct Slot {
    key: u16,
    /// Empty until it arrives.
    parts: [Vec<u8>; MAX_PARTS as usize],
}

impl Parts {
    /// Returns the symbol, if this completes it.
    pub(crate) fn add(&mut self, part: &SymbolPart<'_>) -> Option<&[u8]> {
        let slot = &mut self.slots[usize::from(part.key) % SLOTS];
        if std::mem::replace(&mut slot.key, part.key) != part.key {
            slot.parts.iter_mut().for_each(Vec::clear);
        }
        part.bytes
            .clone_into(&mut slot.parts[usize::from(part.index)]);
        let parts = &mut slot.parts[..part.parts.into()];
        if parts.iter().any(Vec::is_empty) {
            return None;
        }
        self.whole.clear();
        parts.iter_mut().for_each(|part| self.whole.append(part));
        Some(&self.whole)
    }
}
