//! Finds an entry when peeling has stalled because no cell is pure.

use super::mapping::{Entry, Row, inverse};
use super::side::{Side, pure_entry};

/// Comparing cells in pairs is quadratic, and a table with more non-empty cells seldom decodes.
const MAX_LIVE_CELLS: usize = 64;

/// The most copies of one identifier looked for. Each further copy makes a false entry likelier.
const MAX_COPIES: u64 = 4;

#[derive(Clone, Copy)]
struct Live {
    row: Row,
    index: usize,
    value: u64,
}

impl Live {
    fn holds(&self, entry: Entry) -> bool {
        self.row.cell_of(entry) == self.index
    }
}

/// An entry that `accept` allows and that seems to be in the table, with its number of copies.
pub fn search(cells: &[u64], accept: impl Fn(Entry, Side) -> bool) -> Option<(Entry, Side, u64)> {
    let mut found = Row::all(cells.len()).rev().flat_map(|row| {
        let live = row.cells().filter(|&index| cells[index] != 0);
        live.map(move |index| Live {
            row,
            index,
            value: cells[index],
        })
    });
    let mut live = [found.next()?; MAX_LIVE_CELLS];
    let mut len = 1;
    for (slot, cell) in live[1..].iter_mut().zip(&mut found) {
        *slot = cell;
        len += 1;
    }
    let live = &live[..len];
    let plausible = |entry: Entry, side| accept(entry, side) && entry.could_be_in(cells);

    let repeated = live.iter().find_map(|cell| repeated(cell, plausible));
    if repeated.is_some() || found.next().is_some() {
        return repeated;
    }
    (1..len).find_map(|i| {
        let (entry, side) = live[..i]
            .iter()
            .find_map(|other| odd_one_out(&live[i], other, plausible))?;
        Some((entry, side, 1))
    })
}

/// Finds a cell that holds nothing but several copies of one entry.
///
/// Each factor of two in the number of copies pushes a bit off the top of the cell, to be guessed.
fn repeated(cell: &Live, plausible: impl Fn(Entry, Side) -> bool) -> Option<(Entry, Side, u64)> {
    for copies in 2..=MAX_COPIES {
        let twos = copies.trailing_zeros();
        for side in [Side::Ours, Side::Theirs] {
            for lost_bits in 0..1_u64 << twos {
                let multiple = (side.signed(cell.value) >> twos) | lost_bits.rotate_right(twos);
                if let Some(entry) =
                    Entry::from_value(multiple.wrapping_mul(inverse(copies >> twos)))
                    && cell.holds(entry)
                    && plausible(entry, side)
                {
                    return Some((entry, side, copies));
                }
            }
        }
    }
    None
}

/// Finds the entry that is the only difference between two cells.
fn odd_one_out(
    a: &Live,
    b: &Live,
    plausible: impl Fn(Entry, Side) -> bool,
) -> Option<(Entry, Side)> {
    let (entry, side) = pure_entry(a.value.wrapping_sub(b.value))?;
    let side = match (a.holds(entry), b.holds(entry)) {
        (true, false) => side,
        (false, true) => side.opposite(),
        _ => return None,
    };
    plausible(entry, side).then_some((entry, side))
}
