//! AVX2 and AVX-512 vectors.

#![allow(unsafe_code, reason = "these instructions are chosen at run time")]

use std::arch::x86_64::*;
use std::array::from_fn;

use super::float::{self, Lanes, Narrow};

/// Defines the proof that an instruction set is present, and the kernels compiled for it.
macro_rules! instruction_set {
    (
        $name:ident: $width:literal lanes in $vector:ty, needs $($feature:tt),+;
        lanewise: $splat:ident, $add:ident, $mul_add:ident, $mul_sub:ident;
        across lanes: $load:ident, $total:ident, $zeros:ident;
    ) => {
        #[derive(Clone, Copy, Debug)]
        pub struct $name(());

        impl $name {
            #[inline]
            pub fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&+).then_some(Self(()))
            }

            pub fn add_powers<T: Narrow>(self, sums: &mut [T], identifiers: &[T]) {
                $(#[target_feature(enable = $feature)])+
                fn compiled<T: Narrow>(lanes: $name, sums: &mut [T], identifiers: &[T]) {
                    float::add_powers(lanes, sums, identifiers);
                }
                // SAFETY: only `detect` makes a `Self`, having found these features.
                unsafe { compiled(self, sums, identifiers) }
            }

            pub fn find_roots<T: Narrow>(self, terms: &[T], at: &[T], found: &mut dyn FnMut(usize)) {
                $(#[target_feature(enable = $feature)])+
                fn compiled<T: Narrow>(lanes: $name, terms: &[T], at: &[T], found: &mut dyn FnMut(usize)) {
                    float::find_roots(lanes, terms, at, found);
                }
                // SAFETY: only `detect` makes a `Self`, having found these features.
                unsafe { compiled(self, terms, at, found) }
            }
        }

        impl Lanes for $name {
            type Vector = $vector;
            const WIDTH: usize = $width;

            forward!($splat as splat(value: f64) -> $vector);
            forward!($add as add(a: $vector, b: $vector) -> $vector);
            forward!($mul_add as mul_add(a: $vector, b: $vector, c: $vector) -> $vector);
            forward!($mul_sub as mul_sub(a: $vector, b: $vector, c: $vector) -> $vector);
            forward!($total as total(a: $vector) -> f64);
            forward!($zeros as zeros(a: $vector) -> u64);

            #[inline(always)]
            fn load<T: Narrow>(self, integers: &[T]) -> $vector {
                let integers = from_fn(|i| integers[i].into().cast_signed());
                // SAFETY: `self` proves the features, which is all that the function needs.
                unsafe { $load(integers) }
            }
        }
    };
}

macro_rules! forward {
    ($function:ident as $method:ident($($argument:ident: $type:ty),+) -> $result:ty) => {
        #[inline(always)]
        fn $method(self, $($argument: $type),+) -> $result {
            // SAFETY: `self` proves the features, which is all that the function needs.
            unsafe { $function($($argument),+) }
        }
    };
}

instruction_set! {
    Avx2: 4 lanes in __m256d, needs "avx2", "fma";
    lanewise: _mm256_set1_pd, _mm256_add_pd, _mm256_fmadd_pd, _mm256_fmsub_pd;
    across lanes: load_256, total_256, zeros_256;
}

instruction_set! {
    Avx512: 8 lanes in __m512d, needs "avx512f";
    lanewise: _mm512_set1_pd, _mm512_add_pd, _mm512_fmadd_pd, _mm512_fmsub_pd;
    across lanes: load_512, _mm512_reduce_add_pd, zeros_512;
}

/// AVX2 converts only signed integers, so the range is shifted down and back up.
#[inline]
#[target_feature(enable = "avx2")]
fn load_256([a, b, c, d]: [i32; 4]) -> __m256d {
    let shifted = _mm_xor_si128(_mm_setr_epi32(a, b, c, d), _mm_set1_epi32(i32::MIN));
    _mm256_sub_pd(_mm256_cvtepi32_pd(shifted), _mm256_set1_pd(i32::MIN.into()))
}

#[inline]
#[target_feature(enable = "avx2")]
fn total_256(a: __m256d) -> f64 {
    let halves = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd::<1>(a));
    _mm_cvtsd_f64(_mm_add_sd(halves, _mm_unpackhi_pd(halves, halves)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn zeros_256(a: __m256d) -> u64 {
    _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_EQ_OQ>(a, _mm256_setzero_pd())) as u64
}

#[inline]
#[target_feature(enable = "avx512f")]
fn load_512([a, b, c, d, e, f, g, h]: [i32; 8]) -> __m512d {
    _mm512_cvtepu32_pd(_mm256_setr_epi32(a, b, c, d, e, f, g, h))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn zeros_512(a: __m512d) -> u64 {
    _mm512_cmpeq_pd_mask(a, _mm512_setzero_pd()).into()
}
