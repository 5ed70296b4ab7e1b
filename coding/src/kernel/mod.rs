//! The loop that takes the time, which adds a multiple of some byte strings to a sum, and the
//! choice among its versions.

#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
mod scalar;
#[cfg(test)]
mod tests;
#[cfg(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_feature = "neon")
))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use crate::field::Products;

/// A version of the loop. All give the same results.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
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

    /// Adds `factor` times the sum of `sources` to the start of `sum`. The sources must be equally
    /// long, and no longer than `sum`.
    #[inline]
    pub fn add_product<const N: usize>(self, sum: &mut [u8], factor: u8, sources: [&[u8]; N]) {
        let sum = &mut sum[..sources[0].len()];
        let factor = Products::of(factor);
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.add_product(sum, factor, sources),
            #[cfg(target_arch = "x86_64")]
            Self::Ssse3(lanes) => lanes.add_product(sum, factor, sources),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Self::Neon(lanes) => vector::add_product(lanes, sum, factor, sources),
            Self::Scalar => scalar::add_product(sum, factor, sources),
        }
    }
}
