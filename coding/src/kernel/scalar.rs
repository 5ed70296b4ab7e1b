//! The loop one byte at a time, for short strings and for processors with no vector version.

use crate::field::Products;

pub fn add_product<const N: usize>(sum: &mut [u8], factor: &Products, sources: [&[u8]; N]) {
    let sources = sources.map(|source| &source[..sum.len()]);
    for (offset, sum) in sum.iter_mut().enumerate() {
        *sum ^= factor.times(
            sources
                .iter()
                .fold(0, |total, source| total ^ source[offset]),
        );
    }
}
