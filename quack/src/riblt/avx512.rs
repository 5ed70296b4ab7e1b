//! The mapping for eight identifiers at once, with AVX-512.
//!
//! Identifiers often meet in the narrow rows, where each addition to memory waits for the last.
//! Those rows stay in registers instead, and an identifier's cells there are the bits of a mask.

#![allow(unsafe_code, reason = "these instructions are chosen at run time")]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::header::Header;
use super::mapping::{GOLDEN, MIX_A, MIX_B, ROWS, Row, UNIT, cells_in_rows};
use crate::field::Field;

const LANES: usize = 8;

/// The rows whose cells fit one 64-bit mask.
const NARROW_ROWS: usize = 9;
const NARROW_CELLS: usize = cells_in_rows(NARROW_ROWS);
const NARROW_VECTORS: usize = NARROW_CELLS.div_ceil(LANES);

/// Up to this many identifiers, moving the narrow rows to registers costs more than it saves.
const FEW: usize = 5;

/// Adds each identifier to `cells`, and returns what they add to the header. It declines if the
/// processor lacks the instructions, or if the batch or the table is small.
#[inline]
pub fn add(cells: &mut [u64], identifiers: &[u32]) -> Option<Header> {
    let suits = identifiers.len() > FEW && cells.len() >= NARROW_VECTORS * LANES;
    if suits && is_x86_feature_detected!("avx512dq") {
        // SAFETY: the processor has the feature.
        return Some(unsafe { compiled(cells, identifiers) });
    }
    None
}

#[target_feature(enable = "avx512dq")]
fn compiled(cells: &mut [u64], identifiers: &[u32]) -> Header {
    let last = cells.len() - 1;
    let mut narrow = [splat(0); NARROW_VECTORS];
    let (mut checksums, mut squares) = (splat(0), splat(0));
    for group in identifiers.chunks(LANES) {
        let used = u8::MAX >> (LANES - group.len());
        // SAFETY: the mask selects only the group's identifiers, and no others are read.
        let loaded = unsafe { _mm512_maskz_loadu_epi32(used.into(), group.as_ptr().cast()) };
        let key = _mm256_mullo_epi32(
            _mm512_castsi512_si256(loaded),
            _mm256_set1_epi32(GOLDEN.cast_signed()),
        );
        let key = xor_shift::<16>(_mm512_cvtepu32_epi64(key));
        let hash = xor_shift::<32>(times(_mm512_add_epi64(key, splat(GOLDEN.into())), MIX_A));
        let hash = xor_shift::<32>(times(hash, MIX_B));

        let checksum = _mm512_srli_epi64::<32>(times(xor_shift::<29>(hash), MIX_A));
        checksums = _mm512_mask_add_epi64(checksums, used, checksums, checksum);
        // The lanes that are not used have a key of zero.
        squares = fold(_mm512_add_epi64(squares, fold(_mm512_mul_epu32(key, key))));

        let check = _mm512_or_si512(_mm512_and_si512(hash, splat(0xfc)), splat(1));
        let check = _mm512_slli_epi64::<{ UNIT.ilog2() }>(check);
        let values = lanes(_mm512_maskz_or_epi64(
            used,
            _mm512_slli_epi64::<32>(key),
            check,
        ));

        let mut masks = splat(1);
        for row in &ROWS[1..NARROW_ROWS] {
            masks = _mm512_or_si512(
                masks,
                _mm512_sllv_epi64(splat(1 << row.start), digit(hash, row)),
            );
        }
        for (mask, value) in lanes(masks).into_iter().zip(values) {
            for (total, bits) in narrow.iter_mut().zip(mask.to_le_bytes()) {
                *total = _mm512_mask_add_epi64(*total, bits, *total, splat(value));
            }
        }
        for row in &ROWS[NARROW_ROWS..] {
            if row.start > last {
                break;
            }
            let indices = _mm512_add_epi64(splat(row.start as u64), digit(hash, row));
            let indices = lanes(_mm512_min_epu64(indices, splat(last as u64)));
            for (index, value) in indices.into_iter().zip(values) {
                let cell = &mut cells[index as usize];
                *cell = cell.wrapping_add(value);
            }
        }
    }
    for (cells, total) in cells.as_chunks_mut::<LANES>().0.iter_mut().zip(narrow) {
        for (cell, total) in cells.iter_mut().zip(lanes(total)) {
            *cell = cell.wrapping_add(total);
        }
    }
    let squares = _mm512_reduce_add_epi64(squares).cast_unsigned();
    Header {
        count: identifiers.len() as u32,
        checksum: _mm512_reduce_add_epi64(checksums) as u32,
        squares: ((squares >> 32) as u32).times_plus(u32::GAP.into(), squares as u32),
    }
}

/// The place in `row` of each hash. The upper half of a 64-bit product comes from two of 32 bits.
#[inline]
#[target_feature(enable = "avx512dq")]
fn digit(hash: __m512i, row: &Row) -> __m512i {
    let (fraction, width) = (times(hash, row.scale), splat(row.width));
    let high = _mm512_mul_epu32(_mm512_srli_epi64::<32>(fraction), width);
    let carry = _mm512_srli_epi64::<32>(_mm512_mul_epu32(fraction, width));
    _mm512_srli_epi64::<32>(_mm512_add_epi64(high, carry))
}

/// Numbers under 2^35 that are the same modulo the prime.
#[inline]
#[target_feature(enable = "avx512dq")]
fn fold(a: __m512i) -> __m512i {
    let high = _mm512_mul_epu32(_mm512_srli_epi64::<32>(a), splat(u32::GAP.into()));
    _mm512_add_epi64(high, _mm512_and_si512(a, splat(u32::MAX.into())))
}

#[inline]
#[target_feature(enable = "avx512dq")]
fn xor_shift<const BITS: u32>(a: __m512i) -> __m512i {
    _mm512_xor_si512(a, _mm512_srli_epi64::<BITS>(a))
}

#[inline]
#[target_feature(enable = "avx512dq")]
fn times(a: __m512i, factor: u64) -> __m512i {
    _mm512_mullo_epi64(a, splat(factor))
}

#[inline]
#[target_feature(enable = "avx512dq")]
fn splat(value: u64) -> __m512i {
    _mm512_set1_epi64(value.cast_signed())
}

#[inline]
fn lanes(vector: __m512i) -> [u64; LANES] {
    // SAFETY: the two types have the same size, and any bits are valid in both.
    unsafe { transmute(vector) }
}
