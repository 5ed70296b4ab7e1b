//! Every kernel that this processor runs, against the scalar one.

use std::array::from_fn;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::Kernel;
use crate::field::multiply;
use crate::symbol::MAX_SYMBOL_SIZE;

/// The widest vector, in bytes.
const WIDTH: usize = 64;

fn noise() -> Vec<u8> {
    let mut bytes = vec![0; 2 * MAX_SYMBOL_SIZE];
    Pcg64Mcg::seed_from_u64(1).fill_bytes(&mut bytes);
    bytes
}

/// Also checks that the bytes on either side of the sum stay as they were.
fn compare<const N: usize>(noise: &[u8], factors: &[u8], length: usize, [to, from]: [usize; 2]) {
    let term = |index: usize| {
        let source = |n| &noise[from + 7 * index + 101 * (n + 1)..][..length];
        (factors[index], from_fn::<_, N, _>(source))
    };
    let run = |kernel: Kernel| {
        let mut sum = noise[..to + length + WIDTH].to_vec();
        kernel.add_products(&mut sum[to..][..length], factors.len(), term);
        sum
    };
    let expected = run(Kernel::Scalar);
    for kernel in Kernel::available() {
        assert_eq!(
            run(kernel),
            expected,
            "{kernel:?}: {factors:?} times {N} of {length} bytes"
        );
    }
}

fn compare_every_group(noise: &[u8], factors: &[u8], length: usize, offsets: [usize; 2]) {
    compare::<1>(noise, factors, length, offsets);
    compare::<2>(noise, factors, length, offsets);
    compare::<3>(noise, factors, length, offsets);
    compare::<4>(noise, factors, length, offsets);
}

#[test]
fn every_product_is_the_fields() {
    let bytes: [u8; 256] = from_fn(|byte| byte as u8);
    for kernel in Kernel::available().chain([Kernel::Scalar]) {
        for factor in 0..=255 {
            let mut sum = [0x5a; 256];
            kernel.add_product(&mut sum, factor, &bytes);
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
        let step = if length <= 2 * WIDTH { 1 } else { 64 };
        for factor in (length % step..256).step_by(step) {
            compare_every_group(&noise, &[factor as u8], length, [0, 0]);
        }
    }
}

#[test]
fn kernels_agree_at_every_alignment() {
    let noise = noise();
    for length in 0..=3 * WIDTH {
        for offsets in (length % 7..WIDTH * WIDTH).step_by(7) {
            let factor = (length + offsets) as u8;
            compare_every_group(
                &noise,
                &[factor],
                length,
                [offsets / WIDTH, offsets % WIDTH],
            );
        }
    }
}

#[test]
fn kernels_agree_on_several_terms() {
    let noise = noise();
    for length in 0..=MAX_SYMBOL_SIZE {
        let factors = &[noise[length], 0, 1, 0xd3][..length % 5];
        compare_every_group(&noise, factors, length, [length % WIDTH, 0]);
    }
}
