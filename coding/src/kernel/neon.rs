//! NEON vectors.

#![allow(unsafe_code, reason = "the intrinsics are unsafe to call")]

use std::arch::aarch64::*;

use super::vector::Lanes;

#[derive(Clone, Copy, Debug)]
pub struct Neon;

impl Lanes for Neon {
    type Vector = uint8x16_t;

    #[inline(always)]
    fn table(self, table: &[u8; 16]) -> uint8x16_t {
        // SAFETY: this module is compiled only with NEON, and the load reads the table's 16 bytes.
        unsafe { vld1q_u8(table.as_ptr()) }
    }

    #[inline(always)]
    fn xor(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
        // SAFETY: this module is compiled only with NEON.
        unsafe { veorq_u8(a, b) }
    }

    #[inline(always)]
    fn multiply(self, low: uint8x16_t, high: uint8x16_t, bytes: uint8x16_t) -> uint8x16_t {
        // SAFETY: this module is compiled only with NEON.
        unsafe {
            veorq_u8(
                vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(15))),
                vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes)),
            )
        }
    }
}
