//! The peeling decoder: take out an entry that is alone in a cell, and repeat.
//!
//! A cell of several entries sometimes looks pure. Removing that false entry leaves its negative in
//! the other rows, where it is found in turn. The two cancel, and the entry is then refused on that
//! side. It is still accepted on the other side, since it may be the negative of a real entry.

use super::header::Header;
use super::mapping::{Entry, MAX_WIDTH, Row, UNIT};
use super::side::{Side, pure_entry};
use super::{pair, stuck};
use crate::{DecodeError, Difference};

/// False entries remembered. A decode that can succeed seldom meets more than one.
const MAX_FALSE_ENTRIES: usize = 8;

/// Searches of a stuck table. Each costs as much as a whole decode, and later ones seldom help.
const MAX_SEARCHES: usize = 12;

/// Steps allowed beyond one for each cell, for false entries, copies and the last pair.
const SPARE_STEPS: usize = 32;

/// Empties `cells`, a table of ours less theirs, into `difference`.
pub fn decode(
    header: Header,
    cells: &mut [u64],
    difference: &mut Difference,
) -> Result<(), DecodeError> {
    let mut decoder = Decoder {
        header,
        steps_left: cells.len() + SPARE_STEPS,
        cells,
        difference,
        false_entries: [0; MAX_FALSE_ENTRIES],
        false_count: 0,
    };
    let mut searches = 0..MAX_SEARCHES;
    let mut just_peeled = None;
    while !decoder.is_empty() {
        just_peeled = decoder.peel(just_peeled)?;
        if just_peeled.is_none() {
            searches.next().ok_or(DecodeError::Overflow)?;
            decoder.search()?;
        }
    }
    if decoder.header == Header::default() {
        Ok(())
    } else {
        Err(DecodeError::Overflow)
    }
}

struct Decoder<'a> {
    header: Header,
    cells: &'a mut [u64],
    difference: &'a mut Difference,
    steps_left: usize,
    false_entries: [u64; MAX_FALSE_ENTRIES],
    false_count: usize,
}

impl Decoder<'_> {
    fn is_empty(&self) -> bool {
        self.cells[0] == 0 && self.cells.iter().fold(0, |bits, cell| bits | cell) == 0
    }

    /// Peels the widest row that yields anything, since narrow rows give the most false entries,
    /// and returns its first cell. A row cannot yield twice in succession.
    fn peel(&mut self, just_peeled: Option<usize>) -> Result<Option<usize>, DecodeError> {
        let before = self.steps_left;
        for row in Row::all(self.cells.len()).rev() {
            let first = Some(row.cells().start);
            if first != just_peeled {
                self.peel_row(row)?;
                if self.steps_left != before {
                    return Ok(first);
                }
            }
        }
        Ok(None)
    }

    #[inline]
    fn peel_row(&mut self, row: Row) -> Result<(), DecodeError> {
        // Listing the cells with an odd count first spares a mispredicted branch for each.
        let (mut odd, mut len) = ([0; MAX_WIDTH], 0);
        for (offset, cell) in self.cells[row.cells()].iter().enumerate() {
            odd[len] = offset as u8;
            len += usize::from(cell & UNIT != 0);
        }
        for &offset in &odd[..len] {
            let index = row.cells().start + usize::from(offset);
            // The very last cell can stand for most of a row, so it has to pass one more test.
            if let Some((entry, side)) = pure_entry(self.cells[index])
                && row.cell_of(entry) == index
                && !self.is_phantom(entry, side)
                && (index + 1 < self.cells.len() || entry.could_be_in(self.cells))
            {
                self.take(entry, side)?;
            }
        }
        Ok(())
    }

    #[cold]
    fn search(&mut self) -> Result<(), DecodeError> {
        if let Some(pair) = pair::solve(self.header, self.cells) {
            return pair
                .into_iter()
                .try_for_each(|(entry, side)| self.take(entry, side));
        }
        let found = stuck::search(self.cells, |entry, side| !self.is_phantom(entry, side));
        let (entry, side, copies) = found.ok_or(DecodeError::Overflow)?;
        (0..copies).try_for_each(|_| self.take(entry, side))
    }

    #[inline]
    fn is_phantom(&self, entry: Entry, side: Side) -> bool {
        let value = side.signed(entry.value());
        self.false_entries[..self.false_count].contains(&value)
    }

    #[inline(always)]
    fn take(&mut self, entry: Entry, side: Side) -> Result<(), DecodeError> {
        self.steps_left = self
            .steps_left
            .checked_sub(1)
            .ok_or(DecodeError::Overflow)?;
        entry.add_to(self.cells, side.signed(entry.value()).wrapping_neg());
        self.header = side.settle(self.header, entry);
        let Difference { missing, extra } = &mut *self.difference;
        let (same, other) = match side {
            Side::Ours => (missing, extra),
            Side::Theirs => (extra, missing),
        };
        let identifier = entry.identifier();
        let Some(position) = other.iter().position(|&taken| taken == identifier) else {
            same.push(identifier);
            return Ok(());
        };
        other.swap_remove(position);
        let slot = self.false_entries.get_mut(self.false_count);
        *slot.ok_or(DecodeError::Overflow)? = side.opposite().signed(entry.value());
        self.false_count += 1;
        Ok(())
    }
}
