//! The powers of one identifier of up to 32 bits.
//!
//! They all have the same factor, so it is divided by the prime once. A product with that fraction
//! wraps to the remainder as a fraction, and a second multiplication scales it back. The result
//! needs no correction.

use super::float::Narrow;

/// Independent chains of multiplications, to hide their latency.
const CHAINS: usize = 4;

/// Combines each sum with its power of `identifier`.
#[inline(always)]
pub fn update<T: Narrow>(sums: &mut [T], identifier: T, combine: impl Fn(T, T) -> T) {
    let mut powers = [identifier.reduced(); CHAINS];
    let first = Factor::new(powers[0]);
    for k in 1..CHAINS {
        powers[k] = first.times(powers[k - 1]);
    }
    let step = Factor::new(powers[CHAINS - 1]);
    let (groups, rest) = sums.as_chunks_mut::<CHAINS>();
    for group in groups {
        for (sum, power) in group.iter_mut().zip(&mut powers) {
            (*sum, *power) = (combine(*sum, *power), step.times(*power));
        }
    }
    for (sum, power) in rest.iter_mut().zip(powers) {
        *sum = combine(*sum, power);
    }
}

/// A reduced number over the prime, in units of 2^-64, too large by at most one unit.
#[derive(Clone, Copy)]
struct Factor(u64);

impl Factor {
    #[inline(always)]
    fn new<T: Narrow>(value: T) -> Self {
        let (quotient, rest) = (u64::MAX / T::MODULUS, u64::MAX % T::MODULUS + 1);
        let value = u64::from(value.into());
        Self(value * quotient + value * rest / T::MODULUS + 1)
    }

    /// The excess grows to under 2^32 units, and to under one when scaled, so the result is exact.
    #[inline(always)]
    fn times<T: Narrow>(self, value: T) -> T {
        let fraction = self.0.wrapping_mul(value.into().into());
        T::truncate(((u128::from(fraction) * u128::from(T::MODULUS)) >> 64) as u64)
    }
}
