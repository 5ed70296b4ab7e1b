//! Vectors as plain arrays, for processors that always have a fused multiply-add.

use std::array::from_fn;

use super::float::{Lanes, Narrow};

/// Two NEON registers, so that a group fills most of the 32.
const WIDTH: usize = 4;

#[derive(Clone, Copy)]
pub struct Arrays;

impl Lanes for Arrays {
    type Vector = [f64; WIDTH];
    const WIDTH: usize = WIDTH;

    #[inline(always)]
    fn load<T: Narrow>(self, integers: &[T]) -> Self::Vector {
        from_fn(|i| f64::from(integers[i].into()))
    }

    #[inline(always)]
    fn splat(self, value: f64) -> Self::Vector {
        [value; WIDTH]
    }

    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        from_fn(|i| a[i] + b[i])
    }

    #[inline(always)]
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector {
        from_fn(|i| a[i].mul_add(b[i], c[i]))
    }

    #[inline(always)]
    fn mul_sub(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector {
        from_fn(|i| a[i].mul_add(b[i], -c[i]))
    }

    #[inline(always)]
    fn total(self, a: Self::Vector) -> f64 {
        (a[0] + a[2]) + (a[1] + a[3])
    }

    #[inline(always)]
    fn zeros(self, a: Self::Vector) -> u64 {
        (0..WIDTH).fold(0, |bits, i| bits | (u64::from(a[i] == 0.0) << i))
    }
}
