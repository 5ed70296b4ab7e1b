//! Holds every kernel that this processor runs equal to textbook arithmetic.

use std::fmt::Debug;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{Kernel, Narrow, scalar, single};
use crate::MAX_THRESHOLD;
use crate::field::Field;

trait Element: Field + Into<u128> + Debug {
    const PRIME: u128 = (1 << (8 * size_of::<Self>())) - Self::GAP as u128;
}

impl<T: Field + Into<u128> + Debug> Element for T {}

#[test]
fn every_kernel_matches_the_textbook_at_16_and_32_bits() {
    let kernels = [
        Some(Kernel::Scalar),
        #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
        Some(Kernel::Neon(super::neon::Neon)),
        #[cfg(target_arch = "x86_64")]
        super::x86::Avx2::detect().map(Kernel::Avx2),
        #[cfg(target_arch = "x86_64")]
        super::x86::Avx512::detect().map(Kernel::Avx512),
    ];
    for kernel in kernels.into_iter().flatten() {
        println!("{kernel:?}");
        check_kernel::<u16>(kernel);
        check_kernel::<u32>(kernel);
    }
}

#[test]
fn one_identifier_at_a_time_matches_the_textbook() {
    fn in_turn<T: Narrow>(sums: &mut [T], identifiers: &[T]) {
        for &identifier in identifiers {
            single::update(sums, identifier, T::plus);
        }
    }
    check_powers::<u16>(in_turn);
    check_powers::<u32>(in_turn);
}

#[test]
fn the_64_bit_kernel_matches_the_textbook() {
    check_powers::<u64>(scalar::add_powers);
    check_roots::<u64>(scalar::find_roots);
}

fn check_kernel<T: Narrow + Element>(kernel: Kernel) {
    check_powers::<T>(|sums, identifiers| kernel.add_powers(sums, identifiers));
    check_roots::<T>(|polynomial, candidates, found| {
        kernel.find_roots(polynomial, candidates, found)
    });
}

fn check_powers<T: Element>(add_powers: impl Fn(&mut [T], &[T])) {
    for (mut rng, len, threshold) in cases() {
        let identifiers = draw::<T>(&mut rng, len);
        let mut sums: Vec<T> = draw(&mut rng, threshold)
            .into_iter()
            .map(T::reduced)
            .collect();
        let mut expected = widen(&sums);
        for identifier in widen(&identifiers) {
            let mut power = 1;
            for sum in &mut expected {
                power = power * identifier % T::PRIME;
                *sum = (*sum + power) % T::PRIME;
            }
        }
        add_powers(&mut sums, &identifiers);
        assert_eq!(widen(&sums), expected, "{identifiers:?}");
    }
}

fn check_roots<T: Element>(find_roots: impl Fn(&[T], &[T], &mut dyn FnMut(usize))) {
    for (mut rng, len, degree) in cases() {
        let candidates = draw::<T>(&mut rng, len);
        let points = widen(&candidates);
        let mut polynomial = vec![rng.random_range(1..T::PRIME)];
        for _ in 0..degree {
            // Some roots are not candidates, and zero is what pads a vector.
            let root = points.get(rng.random_range(0..=len)).unwrap_or(&0) % T::PRIME;
            polynomial.resize(polynomial.len() + 1, 0);
            for k in (1..polynomial.len()).rev() {
                polynomial[k] = (polynomial[k] + polynomial[k - 1] * (T::PRIME - root)) % T::PRIME;
            }
        }
        let at = |x| {
            polynomial
                .iter()
                .fold(0, |value, c| (value * x + c) % T::PRIME)
        };
        let expected: Vec<usize> = (0..len).filter(|&i| at(points[i]) == 0).collect();

        let polynomial: Vec<T> = polynomial.iter().map(|&c| T::truncate(c as u64)).collect();
        let mut roots = Vec::new();
        find_roots(&polynomial, &candidates, &mut |index| roots.push(index));
        assert_eq!(roots, expected, "{polynomial:?} at {candidates:?}");
    }
}

/// Every length around the vector groups, with every degree around the lazy reductions.
fn cases() -> impl Iterator<Item = (Pcg64Mcg, usize, usize)> {
    let degrees = (0..=23).chain([32, 41, MAX_THRESHOLD]);
    let sizes = degrees.flat_map(|degree| (0..=130).map(move |len| (len, degree)));
    (0..)
        .zip(sizes)
        .map(|(seed, (len, degree))| (Pcg64Mcg::seed_from_u64(seed), len, degree))
}

/// Integers that are often near zero, the prime or its half. A number just under the half, or
/// one whose square is, makes unreduced values grow fastest, and equal ones never cancel.
fn draw<T: Element>(rng: &mut Pcg64Mcg, len: usize) -> Vec<T> {
    let prime = T::PRIME as u64;
    let all_equal = rng.random_ratio(1, 4);
    let mut one = || {
        let edge = [0, prime, prime / 2, (prime / 2).isqrt()]
            .get(rng.random_range(0..8))
            .copied();
        let near = |edge: u64, offset| edge.wrapping_add_signed(offset);
        T::truncate(edge.map_or(rng.random(), |edge| near(edge, rng.random_range(-6..6))))
    };
    if all_equal {
        vec![one(); len]
    } else {
        (0..len).map(|_| one()).collect()
    }
}

fn widen<T: Element>(integers: &[T]) -> Vec<u128> {
    integers.iter().map(|&integer| integer.into()).collect()
}
