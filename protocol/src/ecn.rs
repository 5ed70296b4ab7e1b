//! The ECN codepoint of a datagram, which its repair has to keep.

/// The ECN field of an IP header (RFC 3168, section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// The transport does not take marks.
    #[default]
    NotEct = 0,
    /// ECT(1), which L4S senders use.
    Ect1 = 1,
    /// ECT(0).
    Ect0 = 2,
    /// Congestion experienced.
    Ce = 3,
}

impl Ecn {
    /// Reads the low two bits of a type-of-service or traffic-class byte.
    pub fn from_bits(byte: u8) -> Self {
        [Self::NotEct, Self::Ect1, Self::Ect0, Self::Ce][usize::from(byte & 0b11)]
    }

    /// The value of those two bits.
    pub fn bits(self) -> u8 {
        self as u8
    }
}
