//! Which cells an identifier falls in, and what it adds to them. All of this is wire format.
//!
//! The cells form rows of growing width, and an identifier falls in one cell of each row. As in
//! the paper, a later symbol is touched less often, but a step costs one multiplication where the
//! paper takes a square root. Every row adds up to the same total, so after the first, which is
//! that total, the last cell of a row is never sent.

use std::ops::Range;

/// The most symbols in a sketch. It fits a byte, and bounds the work of a decode.
pub const MAX_SYMBOLS: usize = 255;

/// Narrow rows tell a few identifiers apart, and wide rows isolate one among many. In simulation,
/// growth near 1.7 needs the fewest symbols to decode 99% of the time.
const WIDTHS: [usize; 13] = [1, 2, 2, 3, 3, 4, 6, 10, 16, 28, 48, 64, 80];

/// The symbols, and the unsent cell of each row but the first.
pub const MAX_CELLS: usize = MAX_SYMBOLS + WIDTHS.len() - 1;

/// The cells in the widest row.
pub const MAX_WIDTH: usize = WIDTHS[WIDTHS.len() - 1];

/// Cells count modulo 2^40, in the top of a `u64` so that they wrap by themselves.
pub const UNIT: u64 = 1 << 24;

/// Odd multipliers with well-spread bits: the golden ratio, and the two of SplitMix64.
pub const GOLDEN: u32 = 0x9e37_79b9;
pub const MIX_A: u64 = 0xbf58_476d_1ce4_e5b9;
pub const MIX_B: u64 = 0x94d0_49bb_1331_11eb;

const GOLDEN_INVERSE: u32 = inverse(GOLDEN as u64) as u32;

pub const ROWS: [Row; WIDTHS.len()] = {
    let mut row = Row {
        start: 0,
        end: 0,
        width: 1,
        scale: 1,
    };
    let mut rows = [row; WIDTHS.len()];
    let mut i = 0;
    while i < rows.len() {
        row.scale *= row.width;
        row.width = WIDTHS[i] as u64;
        row.start = row.end;
        row.end += WIDTHS[i];
        rows[i] = row;
        i += 1;
    }
    assert!(row.end == MAX_CELLS);
    rows
};

/// A run of cells that shares out all the identifiers.
///
/// Where a prefix ends inside a row, the row's last cell stands for all that were cut off.
#[derive(Clone, Copy)]
pub struct Row {
    pub start: usize,
    pub end: usize,
    pub width: u64,
    /// The product of the earlier widths.
    pub scale: u64,
}

impl Row {
    /// The rows of a table of `cells` cells, narrowest first.
    #[inline]
    pub fn all(cells: usize) -> impl DoubleEndedIterator<Item = Self> {
        let rows = ROWS.iter().filter(move |row| row.start < cells);
        rows.map(move |row| Self {
            end: row.end.min(cells),
            ..*row
        })
    }

    #[inline]
    pub fn cells(self) -> Range<usize> {
        self.start..self.end
    }

    /// The cells that are symbols.
    #[inline]
    pub fn sent(self) -> Range<usize> {
        self.start..(self.end - 1).max(1)
    }

    /// Where `entry` falls in this row.
    #[inline]
    pub fn cell_of(self, entry: Entry) -> usize {
        let (digit, _) = next_digit(entry.hash.wrapping_mul(self.scale), self.width);
        (self.start + digit).min(self.end - 1)
    }
}

/// The number of cells in the first `rows` rows.
pub const fn cells_in_rows(rows: usize) -> usize {
    ROWS[rows - 1].end
}

/// The number of cells behind 1 to [`MAX_SYMBOLS`] symbols.
pub fn cells_for(symbols: usize) -> usize {
    let earlier_symbols = |index: usize| ROWS[index].start + 1 - index;
    symbols
        + (1..ROWS.len())
            .filter(|&index| earlier_symbols(index) < symbols)
            .count()
}

/// An identifier, hashed.
#[derive(Clone, Copy)]
pub struct Entry {
    /// The identifier after a permutation, so that consecutive ones do not cancel in sums.
    pub key: u32,
    hash: u64,
}

impl Entry {
    #[inline]
    pub fn new(identifier: u32) -> Self {
        let product = identifier.wrapping_mul(GOLDEN);
        Self::from_key(product ^ (product >> 16))
    }

    #[inline]
    pub fn from_key(key: u32) -> Self {
        let round = |value: u64, multiplier| {
            let product = value.wrapping_mul(multiplier);
            product ^ (product >> 32)
        };
        let hash = round(round(u64::from(key) + u64::from(GOLDEN), MIX_A), MIX_B);
        Self { key, hash }
    }

    /// The entry that adds exactly `value` to a cell, if there is one.
    #[inline]
    pub fn from_value(value: u64) -> Option<Self> {
        let entry = Self::from_key((value >> 32) as u32);
        (entry.value() == value).then_some(entry)
    }

    #[inline]
    pub fn identifier(self) -> u32 {
        (self.key ^ (self.key >> 16)).wrapping_mul(GOLDEN_INVERSE)
    }

    /// The key, six bits of hash, then binary 01. So a cell's two lowest bits count its entries,
    /// and the hash bits expose most cells that only seem to hold one.
    #[inline]
    pub fn value(self) -> u64 {
        (u64::from(self.key) << 32) | ((self.hash & 0xfc | 1) * UNIT)
    }

    /// This entry's term of the whole-set checksum.
    #[inline]
    pub fn checksum(self) -> u32 {
        ((self.hash ^ (self.hash >> 29)).wrapping_mul(MIX_A) >> 32) as u32
    }

    /// Whether none of this entry's cells is empty.
    pub fn could_be_in(self, cells: &[u64]) -> bool {
        Row::all(cells.len()).all(|row| cells[row.cell_of(self)] != 0)
    }

    /// Adds `amount` to this entry's cell in each row.
    #[inline]
    pub fn add_to(self, cells: &mut [u64], amount: u64) {
        let mut fraction = self.hash;
        for row in ROWS {
            let digit;
            (digit, fraction) = next_digit(fraction, row.width);
            if row.end >= cells.len() {
                let cell = &mut cells[(row.start + digit).min(cells.len() - 1)];
                *cell = cell.wrapping_add(amount);
                return;
            }
            let cell = &mut cells[row.start + digit];
            *cell = cell.wrapping_add(amount);
        }
    }
}

/// The inverse of an odd number modulo 2^64. Each Newton step doubles the three bits it starts with.
pub const fn inverse(odd: u64) -> u64 {
    let (mut inverse, mut bits) = (odd, 3);
    while bits < u64::BITS {
        inverse = inverse.wrapping_mul(2_u64.wrapping_sub(odd.wrapping_mul(inverse)));
        bits *= 2;
    }
    inverse
}

/// Takes the leading digit off a fraction of 2^64.
#[inline]
fn next_digit(fraction: u64, radix: u64) -> (usize, u64) {
    let product = u128::from(fraction) * u128::from(radix);
    ((product >> 64) as usize, product as u64)
}
