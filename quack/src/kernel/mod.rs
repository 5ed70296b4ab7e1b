//! The two loops that take the time, raising identifiers to powers and finding roots, and the
//! choice among their versions.

mod float;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
mod scalar;
mod single;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use crate::field::Field;
use float::Narrow;

/// Up to this many identifiers, filling a vector of doubles costs more than it saves.
const FEW: usize = 4;

/// A version of the loops for identifiers of up to 32 bits. All give the same results.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
    Neon(neon::Neon),
    #[cfg_attr(
        target_arch = "aarch64",
        allow(dead_code, reason = "only tests choose it there")
    )]
    Scalar,
}

/// The two loops for one width of identifier. By default they are the scalar ones.
pub trait Loops: Field {
    /// Adds the `k`th power of each identifier to `sums[k - 1]`.
    fn add_powers(sums: &mut [Self], identifiers: &[Self]) {
        scalar::add_powers(sums, identifiers);
    }

    /// Combines `sums[k - 1]` with the `k`th power of one identifier.
    #[inline]
    fn update(sums: &mut [Self], identifier: Self, combine: impl Fn(Self, Self) -> Self) {
        scalar::update(sums, identifier, combine);
    }

    /// Reports, in order, the index of each candidate at which `polynomial` (highest power
    /// first) is zero.
    fn find_roots(polynomial: &[Self], candidates: &[Self], found: &mut dyn FnMut(usize)) {
        scalar::find_roots(polynomial, candidates, found);
    }
}

impl Loops for u64 {}

impl<T: Narrow> Loops for T {
    fn add_powers(sums: &mut [Self], identifiers: &[Self]) {
        if identifiers.len() > FEW {
            return Kernel::best().add_powers(sums, identifiers);
        }
        for &identifier in identifiers {
            single::update(sums, identifier, T::plus);
        }
    }

    #[inline]
    fn update(sums: &mut [Self], identifier: Self, combine: impl Fn(Self, Self) -> Self) {
        single::update(sums, identifier, combine);
    }

    fn find_roots(polynomial: &[Self], candidates: &[Self], found: &mut dyn FnMut(usize)) {
        Kernel::best().find_roots(polynomial, candidates, found);
    }
}

impl Kernel {
    /// The fastest version that this processor runs.
    #[inline]
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(lanes) = x86::Avx512::detect() {
            return Self::Avx512(lanes);
        } else if let Some(lanes) = x86::Avx2::detect() {
            return Self::Avx2(lanes);
        }
        #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
        return Self::Neon(neon::Neon);
        // Elsewhere a fused multiply-add may be a library call, far slower than integers.
        #[cfg(not(all(target_arch = "aarch64", target_feature = "neon")))]
        Self::Scalar
    }

    pub fn add_powers<T: Narrow>(self, sums: &mut [T], identifiers: &[T]) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(lanes) => lanes.add_powers(sums, identifiers),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.add_powers(sums, identifiers),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Self::Neon(lanes) => float::add_powers(lanes, sums, identifiers),
            Self::Scalar => scalar::add_powers(sums, identifiers),
        }
    }

    pub fn find_roots<T: Narrow>(
        self,
        polynomial: &[T],
        candidates: &[T],
        found: &mut dyn FnMut(usize),
    ) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(lanes) => lanes.find_roots(polynomial, candidates, found),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.find_roots(polynomial, candidates, found),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Self::Neon(lanes) => float::find_roots(lanes, polynomial, candidates, found),
            Self::Scalar => scalar::find_roots(polynomial, candidates, found),
        }
    }
}
