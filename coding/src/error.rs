//! Why a repair symbol was refused.

/// Why a repair symbol was of no use. The decoder goes on working after any of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SymbolError {
    /// The window's count is zero.
    #[error("the symbol's window is empty")]
    EmptyWindow,
    /// The symbol is shorter than a length field, or longer than any source symbol.
    #[error("the symbol's length is impossible")]
    BadLength,
    /// The sum of the window's first position and its count does not fit in 64 bits.
    #[error("the symbol's window runs past the last position")]
    PositionOverflow,
    /// The window starts before the 512 newest positions.
    #[error("the symbol's window covers packets that are no longer kept")]
    TooOld,
    /// The window starts more than 4,096 positions after the newest received packet, and after
    /// the position given to `forget_before`.
    #[error("the symbol's window is too far ahead of the received packets")]
    TooNew,
    /// More than 64 of the window's packets are missing, or elimination leaves more than 256
    /// unknowns in the symbol's equation.
    #[error("the symbol's window lacks too many packets")]
    TooManyUnknowns,
    /// This symbol, an earlier one or a packet is not what the encoder had.
    #[error("the symbol contradicts the packets or symbols before it")]
    Inconsistent,
}
