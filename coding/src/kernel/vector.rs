//! The loop for any instruction set that can look up bytes in a table of 16.

#![allow(unsafe_code, reason = "the bounds are checked once, outside the loop")]

use super::scalar;
use super::term::Term;
use crate::field::Products;

/// An instruction set. A value is the proof that the processor has it.
pub trait Lanes: Copy {
    type Vector: Copy;
    const WIDTH: usize = size_of::<Self::Vector>();

    /// Repeats a table in every 16 bytes of a vector.
    fn table(self, table: &[u8; 16]) -> Self::Vector;

    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// Looks up each byte's low nibble in `low` and its high nibble in `high`, and adds the two.
    fn multiply(self, low: Self::Vector, high: Self::Vector, bytes: Self::Vector) -> Self::Vector;
}

/// Adds to the whole of `sum`. Each source must be at least as long.
#[inline(always)]
pub fn add_product<L: Lanes, const N: usize>(
    lanes: L,
    sum: &mut [u8],
    (factor, sources): Term<'_, N>,
) {
    if factor == 0 {
        return;
    }
    let Some(last) = sum.len().checked_sub(L::WIDTH) else {
        return scalar::add_product(sum, (factor, sources));
    };
    assert!(sources.iter().all(|source| source.len() >= sum.len()));
    let factor = Products::of(factor);
    let tables = [lanes.table(&factor.low), lanes.table(&factor.high)];
    let sum = sum.as_mut_ptr();
    // SAFETY: the sum and every source have `last + WIDTH` bytes, and no offset is above `last`.
    unsafe {
        // The last vector may overlap the one before it, so it is read before anything is written.
        let end = total_at(lanes, sum, tables, sources, last);
        let mut offset = 0;
        while offset < last {
            let total = total_at(lanes, sum, tables, sources, offset);
            sum.add(offset).cast::<L::Vector>().write_unaligned(total);
            offset += L::WIDTH;
        }
        sum.add(last).cast::<L::Vector>().write_unaligned(end);
    }
}

/// One vector of the new sum.
///
/// # Safety
///
/// The sum and every source must have `offset + WIDTH` readable bytes.
#[inline(always)]
unsafe fn total_at<L: Lanes, const N: usize>(
    lanes: L,
    sum: *const u8,
    [low, high]: [L::Vector; 2],
    sources: [&[u8]; N],
    offset: usize,
) -> L::Vector {
    // SAFETY: the caller guarantees the bounds, and any bytes are a valid vector.
    let load = |start: *const u8| unsafe { start.add(offset).cast::<L::Vector>().read_unaligned() };
    let mut bytes = load(sources[0].as_ptr());
    for source in &sources[1..] {
        bytes = lanes.xor(bytes, load(source.as_ptr()));
    }
    lanes.xor(load(sum), lanes.multiply(low, high, bytes))
}
