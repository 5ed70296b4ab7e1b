//! The loop that takes the time, which adds a multiple of some byte strings to a sum, and the
//! choice among its versions.

#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
mod scalar;
mod term;
#[cfg(test)]
mod tests;
#[cfg(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_feature = "neon")
))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use term::Term;

/// A version of the loop. All give the same results.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Gfni(gfni::Gfni),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Ssse3(x86::Ssse3),
    #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
    Neon(neon::Neon),
    Scalar,
}

impl Kernel {
    /// The fastest version that this processor runs.
    #[inline]
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Scalar)
    }

    /// The vector versions that this processor runs, fastest first.
    #[inline]
    fn available() -> impl Iterator<Item = Self> {
        [
            #[cfg(target_arch = "x86_64")]
            gfni::Gfni::detect().map(Self::Gfni),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            x86::Ssse3::detect().map(Self::Ssse3),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Some(Self::Neon(neon::Neon)),
            None,
        ]
        .into_iter()
        .flatten()
    }

    /// Adds `factor` times `source` to the start of `sum`, which must be at least as long.
    #[inline]
    pub fn add_product(self, sum: &mut [u8], factor: u8, source: &[u8]) {
        self.add_products(&mut sum[..source.len()], 1, |_| (factor, [source]));
    }

    /// Adds `count` terms to the whole of `sum`. Each source must be at least as long.
    ///
    /// The terms come from a function, so that finding the next overlaps with reading the last.
    #[inline]
    pub fn add_products<'a, const N: usize>(
        self,
        sum: &mut [u8],
        count: usize,
        term: impl Fn(usize) -> Term<'a, N>,
    ) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(lanes) => lanes.add_products(sum, count, term),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.add_products(sum, count, term),
            #[cfg(target_arch = "x86_64")]
            Self::Ssse3(lanes) => lanes.add_products(sum, count, term),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Self::Neon(lanes) => {
                (0..count).for_each(|index| vector::add_product(lanes, sum, term(index)))
            }
            Self::Scalar => (0..count).for_each(|index| scalar::add_product(sum, term(index))),
        }
    }
}
