//! NEON vectors.

#![allow(unsafe_code, reason = "the intrinsics are unsafe to call")]

use std::arch::aarch64::*;

use super::float::{Lanes, Narrow};

/// Two registers make a vector, so that a group fills most of the 32.
type Pair = [float64x2_t; 2];

#[derive(Clone, Copy, Debug)]
pub struct Neon;

macro_rules! neon {
    ($expression:expr) => {
        // SAFETY: this module is compiled only with NEON, and no intrinsic here takes a pointer.
        unsafe { $expression }
    };
}

impl Lanes for Neon {
    type Vector = Pair;
    const WIDTH: usize = 4;

    #[inline(always)]
    fn load<T: Narrow>(self, integers: &[T]) -> Pair {
        let at = |index: usize| u64::from(integers[index].into());
        [0, 2].map(|i| {
            neon!(vcvtq_f64_u64(vcombine_u64(
                vcreate_u64(at(i)),
                vcreate_u64(at(i + 1))
            )))
        })
    }

    #[inline(always)]
    fn splat(self, value: f64) -> Pair {
        [neon!(vdupq_n_f64(value)); 2]
    }

    #[inline(always)]
    fn add(self, a: Pair, b: Pair) -> Pair {
        neon!([vaddq_f64(a[0], b[0]), vaddq_f64(a[1], b[1])])
    }

    #[inline(always)]
    fn mul_add(self, a: Pair, b: Pair, c: Pair) -> Pair {
        neon!([vfmaq_f64(c[0], a[0], b[0]), vfmaq_f64(c[1], a[1], b[1])])
    }

    #[inline(always)]
    fn mul_sub(self, a: Pair, b: Pair, c: Pair) -> Pair {
        self.mul_add(a, b, neon!([vnegq_f64(c[0]), vnegq_f64(c[1])]))
    }

    #[inline(always)]
    fn total(self, a: Pair) -> f64 {
        neon!(vaddvq_f64(vaddq_f64(a[0], a[1])))
    }

    #[inline(always)]
    fn zeros(self, a: Pair) -> u64 {
        let [low, high] = a.map(|half| {
            let mask = neon!(vceqzq_f64(half));
            neon!(vgetq_lane_u64::<0>(mask) & 1 | vgetq_lane_u64::<1>(mask) & 2)
        });
        low | high << 2
    }
}
