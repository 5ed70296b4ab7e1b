//! Arithmetic modulo the largest prime of each identifier width.
//!
//! Each prime is `2^bits - gap` for a small gap, so the high half of a product folds into the low
//! half with one small multiplication and nothing divides.

/// The most sums in a sketch. It fits a byte, and bounds the work of a decode.
pub const MAX_THRESHOLD: usize = 255;

/// An integer as a field element. Arguments and results are below the prime unless stated.
pub trait Field: Copy + Eq + 'static {
    /// How far the prime is below 2^bits.
    const GAP: u8;
    /// The additive identity.
    const ZERO: Self;
    /// The multiplicative identity.
    const ONE: Self;
    /// `1 / k` at index `k`, for Newton's identities.
    const INVERSES: &'static [Self; MAX_THRESHOLD + 1];

    /// The element that any integer stands for.
    fn reduced(self) -> Self;
    /// The sum.
    fn plus(self, other: Self) -> Self;
    /// The difference.
    fn minus(self, other: Self) -> Self;
    /// `self * factor + addend`, for any three integers.
    fn times_plus(self, factor: Self, addend: Self) -> Self;
    /// The sum of up to 2^16 products of any integers, reduced once.
    fn dot(pairs: impl Iterator<Item = (Self, Self)>) -> Self;

    /// The low bits of `value`.
    fn truncate(value: u64) -> Self;
    /// Splits a big-endian integer off the front of `bytes`.
    fn take(bytes: &[u8]) -> Option<(Self, &[u8])>;
    /// Appends the integer, big-endian.
    fn put(self, out: &mut Vec<u8>);

    /// The product of any two integers.
    #[inline]
    fn times(self, factor: Self) -> Self {
        self.times_plus(factor, Self::ZERO)
    }

    /// The additive inverse.
    #[inline]
    fn negated(self) -> Self {
        Self::ZERO.minus(self)
    }
}

macro_rules! field {
    ($module:ident, $narrow:ty, $wide:ty, gap = $gap:expr) => {
        mod $module {
            use super::*;

            const PRIME: $narrow = <$narrow>::MAX - ($gap - 1);

            #[inline]
            const fn fold(value: $wide) -> $wide {
                (value >> <$narrow>::BITS) * $gap + value as $narrow as $wide
            }

            /// Two folds leave less than `2^bits + gap^2`, which is under twice the prime.
            #[inline]
            const fn reduce(value: $wide) -> $narrow {
                let value = fold(fold(value));
                if value < PRIME as $wide {
                    value as $narrow
                } else {
                    (value - PRIME as $wide) as $narrow
                }
            }

            /// From `p = (p / k) k + p % k`, which gives `1 / k = -(p / k) / (p % k)`.
            const fn inverses() -> [$narrow; MAX_THRESHOLD + 1] {
                let mut table = [1; MAX_THRESHOLD + 1];
                let mut k = 2;
                while k <= MAX_THRESHOLD {
                    let (quotient, rest) = (PRIME / k as $narrow, PRIME % k as $narrow);
                    table[k] = reduce((PRIME - quotient) as $wide * table[rest as usize] as $wide);
                    k += 1;
                }
                table
            }

            impl Field for $narrow {
                const GAP: u8 = $gap;
                const ZERO: Self = 0;
                const ONE: Self = 1;
                const INVERSES: &'static [Self; MAX_THRESHOLD + 1] = &inverses();

                #[inline]
                fn reduced(self) -> Self {
                    self.checked_sub(PRIME).unwrap_or(self)
                }

                #[inline]
                fn plus(self, other: Self) -> Self {
                    self.minus(PRIME.wrapping_sub(other))
                }

                #[inline]
                fn minus(self, other: Self) -> Self {
                    let (difference, borrowed) = self.overflowing_sub(other);
                    difference.wrapping_add(std::hint::select_unpredictable(borrowed, PRIME, 0))
                }

                #[inline]
                fn times_plus(self, factor: Self, addend: Self) -> Self {
                    reduce(self as $wide * factor as $wide + addend as $wide)
                }

                #[inline]
                fn dot(pairs: impl Iterator<Item = (Self, Self)>) -> Self {
                    let (mut total, mut carries): ($wide, $wide) = (0, 0);
                    for (a, b) in pairs {
                        let carry;
                        (total, carry) = total.overflowing_add(a as $wide * b as $wide);
                        carries += <$wide>::from(carry);
                    }
                    reduce(fold(total) + carries * ($gap * $gap))
                }

                #[inline]
                fn truncate(value: u64) -> Self {
                    value as Self
                }

                #[inline]
                fn take(bytes: &[u8]) -> Option<(Self, &[u8])> {
                    let (head, rest) = bytes.split_first_chunk()?;
                    Some((Self::from_be_bytes(*head), rest))
                }

                #[inline]
                fn put(self, out: &mut Vec<u8>) {
                    out.extend_from_slice(&self.to_be_bytes());
                }
            }
        }
    };
}

field!(bits16, u16, u32, gap = 15);
field!(bits32, u32, u64, gap = 5);
field!(bits64, u64, u128, gap = 59);
