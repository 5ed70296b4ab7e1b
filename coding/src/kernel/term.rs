//! What every version of the loop takes.

/// A factor, and the byte strings whose sum it multiplies.
pub type Term<'a, const N: usize> = (u8, [&'a [u8]; N]);
