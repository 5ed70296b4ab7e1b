//! SSSE3 and AVX2 vectors.

#![allow(unsafe_code, reason = "these instructions are chosen at run time")]

use std::arch::x86_64::*;
use std::convert::identity;

use super::term::Term;
use super::vector::{self, Lanes};

/// Defines the proof that an instruction set is present, and the kernel compiled for it.
macro_rules! instruction_set {
    (
        $name:ident: $vector:ty, needs $feature:tt;
        $repeat:ident, $splat:ident, $and:ident, $xor:ident, $shift:ident, $shuffle:ident;
    ) => {
        #[derive(Clone, Copy, Debug)]
        pub struct $name(());

        impl $name {
            #[inline]
            pub fn detect() -> Option<Self> {
                is_x86_feature_detected!($feature).then_some(Self(()))
            }

            pub fn add_products<'a, const N: usize>(
                self,
                sum: &mut [u8],
                count: usize,
                term: impl Fn(usize) -> Term<'a, N>,
            ) {
                #[target_feature(enable = $feature)]
                fn compiled<'a, const N: usize>(
                    lanes: $name,
                    sum: &mut [u8],
                    count: usize,
                    term: impl Fn(usize) -> Term<'a, N>,
                ) {
                    for index in 0..count {
                        vector::add_product(lanes, sum, term(index));
                    }
                }
                // SAFETY: only `detect` makes a `Self`, having found the feature.
                unsafe { compiled(self, sum, count, term) }
            }
        }

        impl Lanes for $name {
            type Vector = $vector;

            #[inline(always)]
            fn table(self, table: &[u8; 16]) -> $vector {
                // SAFETY: `self` proves the feature, and the load reads the table's 16 bytes.
                unsafe { $repeat(_mm_loadu_si128(table.as_ptr().cast())) }
            }

            #[inline(always)]
            fn xor(self, a: $vector, b: $vector) -> $vector {
                // SAFETY: `self` proves the feature.
                unsafe { $xor(a, b) }
            }

            #[inline(always)]
            fn multiply(self, low: $vector, high: $vector, bytes: $vector) -> $vector {
                // SAFETY: `self` proves the feature.
                unsafe {
                    let nibble = $splat(15);
                    $xor(
                        $shuffle(low, $and(bytes, nibble)),
                        $shuffle(high, $and($shift::<4>(bytes), nibble)),
                    )
                }
            }
        }
    };
}

instruction_set! {
    Ssse3: __m128i, needs "ssse3";
    identity, _mm_set1_epi8, _mm_and_si128, _mm_xor_si128, _mm_srli_epi64, _mm_shuffle_epi8;
}

instruction_set! {
    Avx2: __m256i, needs "avx2";
    _mm256_broadcastsi128_si256, _mm256_set1_epi8, _mm256_and_si256, _mm256_xor_si256,
    _mm256_srli_epi64, _mm256_shuffle_epi8;
}
