//! Every kernel that this processor runs, against the scalar one.

use std::array::from_fn;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::Kernel;
use crate::field::multiply;
use crate::symbol::MAX_SYMBOL_SIZE;

/// The widest vector, in bytes.
const WIDTH: usize = 32;

fn noise() -> Vec<u8> {
    let mut bytes = vec![0; 2 * MAX_SYMBOL_SIZE];
    Pcg64Mcg::seed_from_u64(1).fill_bytes(&mut bytes);
    bytes
}

/// Also checks that the bytes on either side of the sum stay as they were.
fn compare<const N: usize>(noise: &[u8], factor: u8, length: usize, [to, from]: [usize; 2]) {
    let sources: [&[u8]; N] = from_fn(|n| &noise[from + 101 * (n + 1)..][..length]);
    let run = |kernel: Kernel| {
        let mut sum = noise[..to + length + WIDTH].to_vec();
        kernel.add_product(&mut sum[to..], factor, sources);
        sum
    };
    let expected = run(Kernel::Scalar);
    for kernel in Kernel::available() {
        assert_eq!(
            run(kernel),
            expected,
            "{kernel:?}: {factor} times {N} of {length} bytes"
        );
    }
}

fn compare_every_group(noise: &[u8], factor: u8, length: usize, offsets: [usize; 2]) {
    compare::<1>(noise, factor, length, offsets);
    compare::<2>(noise, factor, length, offsets);
    compare::<3>(noise, factor, length, offsets);
    compare::<4>(noise, factor, length, offsets);
}

#[test]
fn every_product_is_the_fields() {
    let bytes: [u8; 256] = from_fn(|byte| byte as u8);
    for kernel in Kernel::available().chain([Kernel::Scalar]) {
        for factor in 0..=255 {
            let mut sum = [0x5a; 256];
            kernel.add_product(&mut sum, factor, [&bytes]);
            assert_eq!(
                sum,
                bytes.map(|byte| 0x5a ^ multiply(factor, byte)),
                "{kernel:?}"
            );
        }
    }
}

#[test]
fn kernels_agree_for_every_factor_and_length() {
    let noise = noise();
    for length in 0..=MAX_SYMBOL_SIZE {
        // Longer sums only repeat the loop, so they take a sample of the factors.
        let step = if length <= 4 * WIDTH { 1 } else { 64 };
        for factor in (length % step..256).step_by(step) {
            compare_every_group(&noise, factor as u8, length, [0, 0]);
        }
    }
}

#[test]
fn kernels_agree_at_every_alignment() {
    let noise = noise();
    for length in 0..=3 * WIDTH {
        for offsets in 0..WIDTH * WIDTH {
            let factor = (length + offsets) as u8;
            compare_every_group(&noise, factor, length, [offsets / WIDTH, offsets % WIDTH]);
        }
    }
}
