//! The loop one byte at a time, for short strings and for processors with no vector version.

use super::term::Term;
use crate::field::Products;

pub fn add_product<const N: usize>(sum: &mut [u8], (factor, sources): Term<'_, N>) {
    if factor == 0 {
        return;
    }
    let factor = Products::of(factor);
    let sources = sources.map(|source| &source[..sum.len()]);
    for (offset, sum) in sum.iter_mut().enumerate() {
        *sum ^= factor.times(
            sources
                .iter()
                .fold(0, |total, source| total ^ source[offset]),
        );
    }
}
