//! AVX-512 vectors with GFNI, which multiplies 64 bytes in one instruction.
//!
//! GFNI's own multiplication is in the field of AES. But multiplying by a constant is linear over
//! the bits in any field, so its affine transformation serves ours.

#![allow(unsafe_code, reason = "these instructions are chosen at run time")]

use std::arch::x86_64::*;

use super::term::Term;
use crate::field::bit_matrix;

const WIDTH: usize = size_of::<__m512i>();

/// Selects every byte of a vector.
const ALL: __mmask64 = !0;

/// The proof that the processor has these instructions.
#[derive(Clone, Copy, Debug)]
pub struct Gfni(());

impl Gfni {
    #[inline]
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx512bw"))
            .then_some(Self(()))
    }

    pub fn add_products<'a, const N: usize>(
        self,
        sum: &mut [u8],
        count: usize,
        term: impl Fn(usize) -> Term<'a, N>,
    ) {
        // Full packets have from 1,200 to 1,500 bytes. Each of these sizes has its own loop, since
        // reading packets in several strips, to suit fewer loops, upsets the prefetcher.
        let add = match sum.len().div_ceil(WIDTH) {
            _ if N == 1 => add_in_memory,
            19 => add_in_registers::<N, 19, _>,
            20 => add_in_registers::<N, 20, _>,
            21 => add_in_registers::<N, 21, _>,
            22 => add_in_registers::<N, 22, _>,
            23 => add_in_registers::<N, 23, _>,
            24 => add_in_registers::<N, 24, _>,
            _ => add_in_memory,
        };
        // SAFETY: only `detect` makes a `Self`, having found the features.
        unsafe { add(sum, count, term) }
    }
}

/// A loop over up to 24 vectors, written out. The compiler would not unroll one so long, and the
/// totals would then be in memory.
macro_rules! for_each_vector {
    ($count:ident, |$vector:ident| $body:block) => {
        for_each_vector!($count, $vector, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23)
    };
    ($count:ident, $vector:ident, $body:block, $($index:literal)+) => {
        $(if let Some($vector) = (0..$count).nth($index) $body)+
    };
}

/// Adds every term before it writes to `sum`, which has `K` vectors. The last may be partial.
#[target_feature(enable = "gfni,avx512bw")]
fn add_in_registers<'a, const N: usize, const K: usize, F: Fn(usize) -> Term<'a, N>>(
    sum: &mut [u8],
    count: usize,
    term: F,
) {
    assert!(sum.len().div_ceil(WIDTH) == K);
    let last = ALL >> (K * WIDTH - sum.len());
    let mask = |vector: usize| if vector + 1 < K { ALL } else { last };
    let mut totals = [_mm512_setzero_si512(); K];
    for index in 0..count {
        let (factor, sources) = term(index);
        if factor == 0 {
            continue;
        }
        let matrix = matrix(factor, sources, sum.len());
        for_each_vector!(K, |vector| {
            // SAFETY: the masks select only bytes within the sum's length, which every source has.
            let product = unsafe { product(matrix, sources, vector, mask(vector)) };
            totals[vector] = _mm512_xor_si512(totals[vector], product);
        });
    }
    for_each_vector!(K, |vector| {
        // SAFETY: the masks select only bytes of the sum.
        unsafe { add(sum, vector, mask(vector), totals[vector]) };
    });
}

#[target_feature(enable = "gfni,avx512bw")]
fn add_in_memory<'a, const N: usize, F: Fn(usize) -> Term<'a, N>>(
    sum: &mut [u8],
    count: usize,
    term: F,
) {
    let (whole, rest) = (sum.len() / WIDTH, sum.len() % WIDTH);
    for index in 0..count {
        let (factor, sources) = term(index);
        if factor == 0 {
            continue;
        }
        let matrix = matrix(factor, sources, sum.len());
        // SAFETY: the sum and every source have `whole` vectors, and then `rest` bytes.
        unsafe {
            for vector in 0..whole {
                add(sum, vector, ALL, product(matrix, sources, vector, ALL));
            }
            if rest != 0 {
                let mask = (1 << rest) - 1;
                add(sum, whole, mask, product(matrix, sources, whole, mask));
            }
        }
    }
}

/// The matrix of a term, whose sources are checked to have `length` bytes.
#[inline]
#[target_feature(enable = "avx512f")]
fn matrix<const N: usize>(factor: u8, sources: [&[u8]; N], length: usize) -> __m512i {
    for source in sources {
        assert!(source.len() >= length);
    }
    _mm512_set1_epi64(bit_matrix(factor).cast_signed())
}

/// One vector of a term.
///
/// # Safety
///
/// `mask` must select some bytes of that vector, and every source must have them.
#[inline]
#[target_feature(enable = "gfni,avx512bw")]
unsafe fn product<const N: usize>(
    matrix: __m512i,
    sources: [&[u8]; N],
    vector: usize,
    mask: __mmask64,
) -> __m512i {
    let mut bytes = _mm512_setzero_si512();
    for source in sources {
        // SAFETY: the caller guarantees the bounds, and unselected bytes are not read.
        let more =
            unsafe { _mm512_maskz_loadu_epi8(mask, source.as_ptr().add(vector * WIDTH).cast()) };
        bytes = _mm512_xor_si512(bytes, more);
    }
    _mm512_gf2p8affine_epi64_epi8::<0>(bytes, matrix)
}

/// Adds `bytes` to one vector of `sum`.
///
/// # Safety
///
/// `mask` must select some bytes of that vector, and the sum must have them.
#[inline]
#[target_feature(enable = "avx512bw")]
unsafe fn add(sum: &mut [u8], vector: usize, mask: __mmask64, bytes: __m512i) {
    // SAFETY: the caller guarantees the bounds, and unselected bytes are neither read nor written.
    unsafe {
        let place = sum.as_mut_ptr().add(vector * WIDTH).cast();
        let total = _mm512_xor_si512(_mm512_maskz_loadu_epi8(mask, place), bytes);
        _mm512_mask_storeu_epi8(place, mask, total);
    }
}
