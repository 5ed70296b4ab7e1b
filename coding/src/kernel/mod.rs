//! The loop that takes the time, and the choice among its versions.

use crate::field::Products;

#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    Scalar,
}

impl Kernel {
    pub fn best() -> Self {
        Self::Scalar
    }

    pub fn add_product(self, sum: &mut [u8], factor: u8, source: &[u8]) {
        let products = Products::of(factor);
        for (sum, &byte) in sum.iter_mut().zip(source) {
            *sum ^= products.times(byte);
        }
    }
}
