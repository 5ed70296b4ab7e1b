//! A rateless IBLT packed for storage, in five bytes a cell instead of eight.

use super::header::Header;
use super::mapping::{MAX_CELLS, UNIT, cells_for};
use super::{Riblt, batch};

/// A [`Riblt`] in less memory, for a holder of many. It converts far faster than the wire form.
///
/// ```
/// use sidekick_quack::{PackedRiblt, Riblt};
///
/// let (mut sketch, mut unpacked) = (Riblt::new(160), Riblt::new(1));
/// sketch.insert(11);
/// let mut packed = PackedRiblt::new(&sketch);
/// packed.insert_batch(&[12, 13]);
/// packed.unpack_into(&mut unpacked);
/// sketch.insert_batch(&[12, 13]);
/// assert_eq!(unpacked, sketch);
/// ```
#[derive(Clone, Debug)]
pub struct PackedRiblt {
    header: Header,
    symbols: u8,
    /// The upper four bytes of every cell, then the fifth of each: apart, both loops vectorise.
    bytes: Box<[u8]>,
}

impl PackedRiblt {
    /// Packs a copy of `sketch`.
    pub fn new(sketch: &Riblt) -> Self {
        let mut packed = Self {
            header: sketch.header,
            symbols: sketch.symbols as u8,
            bytes: vec![0; sketch.cells.len() * Riblt::SYMBOL_LEN].into(),
        };
        packed.store(&sketch.cells);
        packed
    }

    /// As [`new`](Self::new), reusing the memory if the length is the same.
    pub fn pack(&mut self, sketch: &Riblt) {
        if sketch.symbols != self.symbols.into() {
            *self = Self::new(sketch);
        }
        self.header = sketch.header;
        self.store(&sketch.cells);
    }

    /// Makes `sketch` equal to the one that was packed.
    pub fn unpack_into(&self, sketch: &mut Riblt) {
        (sketch.header, sketch.symbols) = (self.header, self.symbols.into());
        sketch.cells.resize(self.cells(), 0);
        self.load(&mut sketch.cells);
    }

    /// Inserts each identifier.
    pub fn insert_batch(&mut self, identifiers: &[u32]) {
        let cells = &mut [0; MAX_CELLS][..cells_for(self.symbols.into())];
        self.load(cells);
        self.header = batch::add(self.header, cells, identifiers);
        self.store(cells);
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn cells(&self) -> usize {
        self.bytes.len() / Riblt::SYMBOL_LEN
    }

    fn load(&self, cells: &mut [u64]) {
        let (upper, fifth) = self.bytes.split_at(cells.len() * size_of::<u32>());
        for ((cell, &upper), &fifth) in cells.iter_mut().zip(upper.as_chunks().0).zip(fifth) {
            *cell = (u64::from(u32::from_ne_bytes(upper)) << 32) | (u64::from(fifth) * UNIT);
        }
    }

    fn store(&mut self, cells: &[u64]) {
        let (upper, fifth) = self.bytes.split_at_mut(cells.len() * size_of::<u32>());
        for (upper, cell) in upper.as_chunks_mut().0.iter_mut().zip(cells) {
            *upper = ((cell >> 32) as u32).to_ne_bytes();
        }
        for (fifth, cell) in fifth.iter_mut().zip(cells) {
            *fifth = (cell / UNIT) as u8;
        }
    }
}
