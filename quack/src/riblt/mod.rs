//! The rateless invertible Bloom lookup table (Packrat, section 5).

#[cfg(target_arch = "x86_64")]
mod avx512;
mod batch;
mod header;
mod mapping;
mod packed;
mod pair;
mod peel;
mod side;
mod stuck;

use std::ops::{Sub, SubAssign};

use header::Header;
pub use mapping::MAX_SYMBOLS;
use mapping::{Entry, MAX_CELLS, Row};
pub use packed::PackedRiblt;

use crate::{DecodeError, Difference, ReadError};

/// The first ten rows. They are tried alone when the counts differ by no more than
/// [`SHORT_DIFFERENCES`], so that a small difference decodes as fast from a long sketch.
const SHORT_CELLS: usize = mapping::cells_in_rows(10);

/// What ten rows decode with room left for extras, which the counts hide.
const SHORT_DIFFERENCES: u32 = 20;

/// A multiset of 32-bit identifiers as a run of symbols, any prefix of which is a sketch too.
///
/// It takes about twice the symbols that [`PowerSums`](crate::PowerSums) takes sums, but decodes
/// without a list of candidates, and its length hardly affects the cost of an insertion.
///
/// ```
/// use sidekick_quack::{Difference, Riblt};
///
/// let (mut proxy, mut client) = (Riblt::new(160), Riblt::new(160));
/// proxy.insert_batch(&[11, 12, 13, 14]);
/// client.insert_batch(&[11, 13, 14, 99]);
/// let mut eack = Vec::new();
/// client.write(Riblt::symbols_for(4), &mut eack);
///
/// let mut difference = Difference::default();
/// proxy.reconcile(&Riblt::read(&eack)?, &mut difference)?;
/// assert_eq!((difference.missing, difference.extra), (vec![12], vec![99]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, PartialEq, Eq)]
pub struct Riblt {
    header: Header,
    cells: Vec<u64>,
    symbols: usize,
}

impl Riblt {
    /// The bytes that [`write`](Self::write) puts before the symbols.
    pub const HEADER_LEN: usize = 12;
    /// The bytes in a written symbol.
    pub const SYMBOL_LEN: usize = 5;

    /// An empty sketch. `symbols` is brought within 1 to [`MAX_SYMBOLS`], since a peer may have
    /// chosen it.
    pub fn new(symbols: usize) -> Self {
        let symbols = symbols.clamp(1, MAX_SYMBOLS);
        Self {
            header: Header::default(),
            cells: vec![0; mapping::cells_for(symbols)],
            symbols,
        }
    }

    /// A prefix that decodes this many differences, missing and extra together, at least 99% of
    /// the time. It leaves no room for more differences than were named.
    ///
    /// Past 126 differences the answer is more than [`MAX_SYMBOLS`].
    pub const fn symbols_for(differences: usize) -> usize {
        match differences {
            0..=2 => 1,
            3 => 6,
            _ => differences.saturating_mul(2).saturating_add(3),
        }
    }

    /// Parses what [`write`](Self::write) wrote. The length of `bytes` gives the symbols.
    pub fn read(bytes: &[u8]) -> Result<Self, ReadError> {
        let mut sketch = Self::new(1);
        sketch.read_from(bytes)?;
        Ok(sketch)
    }

    /// As [`read`](Self::read), reusing this sketch's memory. An error leaves it unchanged.
    pub fn read_from(&mut self, bytes: &[u8]) -> Result<(), ReadError> {
        let (header, bytes) = Header::take(bytes)?;
        let (symbols @ [_, ..], []) = bytes.as_chunks::<{ Self::SYMBOL_LEN }>() else {
            return Err(ReadError::Truncated);
        };
        if symbols.len() > MAX_SYMBOLS {
            return Err(ReadError::TooLong);
        }
        self.header = header;
        self.symbols = symbols.len();
        self.cells.resize(mapping::cells_for(self.symbols), 0);
        let mut symbols = symbols.iter();
        for row in Row::all(self.cells.len()) {
            for (cell, &[a, b, c, d, e]) in self.cells[row.sent()].iter_mut().zip(&mut symbols) {
                *cell = u64::from_be_bytes([a, b, c, d, e, 0, 0, 0]);
            }
            complete(&mut self.cells, row);
        }
        Ok(())
    }

    /// Appends the header and the first `symbols` symbols: at least one, and at most all.
    pub fn write(&self, symbols: usize, out: &mut Vec<u8>) {
        self.header.put(out);
        for row in Row::all(mapping::cells_for(symbols.clamp(1, self.symbols))) {
            for cell in &self.cells[row.sent()] {
                out.extend_from_slice(&cell.to_be_bytes()[..Self::SYMBOL_LEN]);
            }
        }
    }

    /// The number of symbols.
    pub fn symbols(&self) -> usize {
        self.symbols
    }

    /// Insertions less removals, wrapping.
    pub fn count(&self) -> u32 {
        self.header.count
    }

    /// Adds one copy of `identifier`.
    #[inline]
    pub fn insert(&mut self, identifier: u32) {
        let entry = Entry::new(identifier);
        self.header = self.header.plus(Header::of(entry));
        entry.add_to(&mut self.cells, entry.value());
    }

    /// Inserts each identifier, which with AVX-512 is faster than one by one.
    pub fn insert_batch(&mut self, identifiers: &[u32]) {
        self.header = batch::add(self.header, &mut self.cells, identifiers);
    }

    /// Removes one copy of `identifier`. If there was none, a later insertion cancels the removal.
    #[inline]
    pub fn remove(&mut self, identifier: u32) {
        let entry = Entry::new(identifier);
        self.header = self.header.minus(Header::of(entry));
        entry.add_to(&mut self.cells, entry.value().wrapping_neg());
    }

    /// Empties the sketch and keeps its length.
    pub fn clear(&mut self) {
        self.header = Header::default();
        self.cells.fill(0);
    }

    /// Finds what only we hold and what only they hold, from the symbols that both sketches have.
    ///
    /// Fails with [`DecodeError::Overflow`], and leaves `difference` empty, if they are too few or
    /// if the sides differ by more than four copies of one identifier. A wrong result would have
    /// to match the symbols and then a 32-bit checksum, so its chance is under 2^-30 a call.
    /// Work is bounded whatever `theirs` holds, and nothing is allocated but to grow `difference`.
    pub fn reconcile(&self, theirs: &Self, difference: &mut Difference) -> Result<(), DecodeError> {
        let len = self.cells.len().min(theirs.cells.len());
        let known = self
            .count()
            .wrapping_sub(theirs.count())
            .cast_signed()
            .unsigned_abs();
        if len <= SHORT_CELLS || known <= SHORT_DIFFERENCES {
            let cells = &mut [0; SHORT_CELLS][..len.min(SHORT_CELLS)];
            let result = self.decode_prefix(theirs, cells, difference);
            if result.is_ok() || len <= SHORT_CELLS {
                return result;
            }
        }
        self.decode_prefix(theirs, &mut [0; MAX_CELLS][..len], difference)
    }

    /// Decodes from as many cells as there is room for in `cells`.
    fn decode_prefix(
        &self,
        theirs: &Self,
        cells: &mut [u64],
        difference: &mut Difference,
    ) -> Result<(), DecodeError> {
        for (cell, (ours, &theirs)) in cells.iter_mut().zip(self.cells.iter().zip(&theirs.cells)) {
            *cell = ours.wrapping_sub(theirs);
        }
        if self.symbols != theirs.symbols {
            complete_last_row(cells);
        }
        difference.clear();
        let result = peel::decode(self.header.minus(theirs.header), cells, difference);
        result.inspect_err(|_| difference.clear())
    }
}

impl Clone for Riblt {
    fn clone(&self) -> Self {
        Self {
            cells: self.cells.clone(),
            ..*self
        }
    }

    /// Reuses the memory, which a derived `Clone` would not.
    fn clone_from(&mut self, source: &Self) {
        self.header = source.header;
        self.cells.clone_from(&source.cells);
        self.symbols = source.symbols;
    }
}

/// Removes everything in `other`. The length becomes the shorter of the two.
impl SubAssign<&Self> for Riblt {
    fn sub_assign(&mut self, other: &Self) {
        self.header = self.header.minus(other.header);
        self.symbols = self.symbols.min(other.symbols);
        self.cells.truncate(other.cells.len());
        for (ours, &theirs) in self.cells.iter_mut().zip(&other.cells) {
            *ours = ours.wrapping_sub(theirs);
        }
        complete_last_row(&mut self.cells);
    }
}

/// The sketch of the difference, with the shorter of the two lengths.
impl Sub for &Riblt {
    type Output = Riblt;

    fn sub(self, other: Self) -> Riblt {
        let mut difference = self.clone();
        difference -= other;
        difference
    }
}

/// Sets a row's unsent cell to what its symbols leave of the total.
#[inline]
fn complete(cells: &mut [u64], row: Row) {
    let (sent, all) = (row.sent(), row.cells());
    if sent != all {
        let rest = |rest: u64, &cell| rest.wrapping_sub(cell);
        cells[sent.end] = cells[sent.clone()].iter().fold(cells[0], rest);
    }
}

/// Restores the total of the row that a prefix has cut.
#[inline]
fn complete_last_row(cells: &mut [u64]) {
    if let Some(row) = Row::all(cells.len()).next_back() {
        complete(cells, row);
    }
}
