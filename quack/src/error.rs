//! Why a sketch could not be read or decoded.

/// Why the difference between two sketches could not be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The sketches are too short for the difference between them.
    #[error("the difference is too large for the sketch; send a longer one")]
    Overflow,
    /// The candidates do not explain the difference. A difference too large for the sketch looks
    /// the same when the counts happen to be close.
    #[error("the difference holds unknown identifiers; send a longer sketch or reset")]
    Unaccounted,
    /// Two unequal candidates are one number modulo the prime, and either could be meant.
    #[error("two candidates collide modulo the prime; reset the sketches")]
    Collision,
}

/// Why bytes are not a sketch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The bytes end inside the header, a sum or a symbol.
    #[error("the sketch is cut short")]
    Truncated,
    /// There are more sums or symbols than a sketch can hold.
    #[error("the sketch is longer than the format allows")]
    TooLong,
    /// A power sum is not below the prime.
    #[error("a power sum is not below the prime")]
    Unreduced,
}
