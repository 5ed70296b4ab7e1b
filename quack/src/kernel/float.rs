//! Exact modular arithmetic in vectors of doubles, written once for every instruction set.
//!
//! A fused multiply-add sees the whole product, so it can split one exactly into a multiple of
//! 2^bits and a remainder. As 2^bits is the prime plus a small gap, that multiplies modulo the
//! prime in four instructions, less than half of what vectors of integers take. Every double here
//! is an integer.
//!
//! Nothing here uses a closure around vector operations: it would not inherit the caller's
//! instruction set.

use crate::field::Field;

/// Multiplications between full reductions. With one factor reduced, each multiplies a bound of
/// 2^(bits + 1) by half the gap. Ten stay under 2^47, where [`times`] is exact up to 2^52, and
/// a group's powers, which start from 2^(bits - 1), add up to under 2^51.
const LAZY_STEPS: usize = 10;

/// Adding this to a double under 2^51 rounds it to an integer, left in the low bits.
const ROUNDER: f64 = (3_u64 << 51) as f64;

/// Room for the identifiers of the widest group of any instruction set.
const MAX_GROUP: usize = 64;

/// A field whose products fit the scheme.
pub trait Narrow: Field + Into<u32> {
    /// 2^bits.
    const RADIX: f64 = (1_u64 << (8 * size_of::<Self>())) as f64;
    /// The prime.
    const MODULUS: u64 = Self::RADIX as u64 - Self::GAP as u64;
}

impl Narrow for u16 {}
impl Narrow for u32 {}

/// An instruction set's vectors of doubles. Holding a value proves that the processor has it.
pub trait Lanes: Copy {
    type Vector: Copy;
    const WIDTH: usize;

    /// The first `WIDTH` integers.
    fn load<T: Narrow>(self, integers: &[T]) -> Self::Vector;
    fn splat(self, value: f64) -> Self::Vector;
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a * b + c`, rounded once.
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// `a * b - c`, rounded once.
    fn mul_sub(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// The sum of the lanes.
    fn total(self, a: Self::Vector) -> f64;
    /// A bit for each lane that is zero.
    fn zeros(self, a: Self::Vector) -> u64;
}

#[inline(always)]
pub fn add_powers<L: Lanes, T: Narrow>(lanes: L, sums: &mut [T], identifiers: &[T]) {
    for group in identifiers.chunks(4 * L::WIDTH) {
        if group.len() > 2 * L::WIDTH {
            add_group::<L, T, 4>(lanes, sums, group);
        } else {
            add_group::<L, T, 2>(lanes, sums, group);
        }
    }
}

#[inline(always)]
pub fn find_roots<L: Lanes, T: Narrow>(
    lanes: L,
    polynomial: &[T],
    candidates: &[T],
    found: &mut dyn FnMut(usize),
) {
    let mut start = 0;
    for group in candidates.chunks(8 * L::WIDTH) {
        let roots = if group.len() > 4 * L::WIDTH {
            roots_in_group::<L, T, 8>(lanes, polynomial, group)
        } else {
            roots_in_group::<L, T, 4>(lanes, polynomial, group)
        };
        let mut roots = roots & (u64::MAX >> (MAX_GROUP - group.len()));
        while roots != 0 {
            found(start + roots.trailing_zeros() as usize);
            roots &= roots - 1;
        }
        start += group.len();
    }
}

/// Odd and even powers form separate chains, to hide the latency of a multiplication.
#[inline(always)]
fn add_group<L: Lanes, T: Narrow, const N: usize>(lanes: L, sums: &mut [T], group: &[T]) {
    let mut odd = load::<L, T, N>(lanes, group);
    let squares = reduce::<L, T, N>(lanes, times::<L, T, N>(lanes, odd, odd));
    let mut even = squares;
    let (pairs, rest) = sums.as_chunks_mut();
    let mut steps = 0;
    for [first, second] in pairs {
        accumulate(lanes, first, odd);
        accumulate(lanes, second, even);
        odd = times::<L, T, N>(lanes, odd, squares);
        even = times::<L, T, N>(lanes, even, squares);
        steps += 1;
        if steps == LAZY_STEPS {
            odd = reduce::<L, T, N>(lanes, odd);
            even = reduce::<L, T, N>(lanes, even);
            steps = 0;
        }
    }
    if let [last] = rest {
        accumulate(lanes, last, odd);
    }
}

/// Horner's rule at every candidate of a group. Returns a bit for each zero.
#[inline(always)]
fn roots_in_group<L: Lanes, T: Narrow, const N: usize>(
    lanes: L,
    polynomial: &[T],
    group: &[T],
) -> u64 {
    let Some((&leading, lower)) = polynomial.split_first() else {
        return 0;
    };
    let points = load::<L, T, N>(lanes, group);
    let mut values = [lanes.splat(f64::from(leading.into())); N];
    for run in lower.chunks(LAZY_STEPS) {
        for &coefficient in run {
            let coefficient = lanes.splat(f64::from(coefficient.into()));
            values = times::<L, T, N>(lanes, values, points);
            for value in &mut values {
                *value = lanes.add(*value, coefficient);
            }
        }
        values = reduce::<L, T, N>(lanes, values);
    }
    let mut roots = 0;
    for (index, &value) in values.iter().enumerate() {
        roots |= lanes.zeros(value) << (index * L::WIDTH);
    }
    roots
}

/// Reduced identifiers, padded with zeros, whose powers add nothing.
#[inline(always)]
fn load<L: Lanes, T: Narrow, const N: usize>(lanes: L, group: &[T]) -> [L::Vector; N] {
    let mut padded;
    let group = if group.len() == N * L::WIDTH {
        group
    } else {
        padded = [T::ZERO; MAX_GROUP];
        padded[..group.len()].copy_from_slice(group);
        &padded[..N * L::WIDTH]
    };
    let mut vectors = [lanes.splat(0.0); N];
    for (index, vector) in vectors.iter_mut().enumerate() {
        *vector = lanes.load(&group[index * L::WIDTH..]);
    }
    reduce::<L, T, N>(lanes, vectors)
}

/// Numbers congruent to the products. The factors must be reduced.
#[inline(always)]
fn times<L: Lanes, T: Narrow, const N: usize>(
    lanes: L,
    mut values: [L::Vector; N],
    factors: [L::Vector; N],
) -> [L::Vector; N] {
    let rounder = ROUNDER * T::RADIX;
    let fold = lanes.splat(f64::from(T::GAP) / T::RADIX);
    for index in 0..N {
        let (value, factor) = (values[index], factors[index]);
        let high = lanes.mul_add(value, factor, lanes.splat(rounder));
        let high = lanes.add(high, lanes.splat(-rounder));
        values[index] = lanes.mul_add(high, fold, lanes.mul_sub(value, factor, high));
    }
    values
}

/// Subtracts the nearest multiple of the prime, which leaves at most about half of it.
#[inline(always)]
fn reduce<L: Lanes, T: Narrow, const N: usize>(
    lanes: L,
    mut values: [L::Vector; N],
) -> [L::Vector; N] {
    let prime = T::MODULUS as f64;
    for value in &mut values {
        let quotient = lanes.mul_add(*value, lanes.splat(1.0 / prime), lanes.splat(ROUNDER));
        let quotient = lanes.add(quotient, lanes.splat(-ROUNDER));
        *value = lanes.mul_add(quotient, lanes.splat(-prime), *value);
    }
    values
}

/// Adds every lane to `sum`, in integer units that would otherwise be idle.
#[inline(always)]
fn accumulate<L: Lanes, T: Narrow, const N: usize>(lanes: L, sum: &mut T, powers: [L::Vector; N]) {
    let mut vector = powers[0];
    for &power in &powers[1..] {
        vector = lanes.add(vector, power);
    }
    // The bits of the rounded total are those of the rounder plus the total, so never negative.
    let bias = ROUNDER.to_bits() % T::MODULUS;
    let total = (lanes.total(vector) + ROUNDER).to_bits().wrapping_sub(bias);
    *sum = T::truncate(total.wrapping_add(u64::from((*sum).into())) % T::MODULUS);
}
