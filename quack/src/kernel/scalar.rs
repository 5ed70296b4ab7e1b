//! Integer kernels for any width and any processor.

use crate::field::Field;

/// Independent chains of multiplications: enough to hide their latency, few enough for registers.
const CHAINS: usize = 8;

pub fn add_powers<T: Field>(sums: &mut [T], identifiers: &[T]) {
    let (groups, rest) = identifiers.as_chunks::<CHAINS>();
    for group in groups {
        let mut powers = *group;
        for sum in &mut *sums {
            *sum = sum.plus(T::dot(powers.iter().map(|&power| (power, T::ONE))));
            powers = std::array::from_fn(|i| powers[i].times(group[i]));
        }
    }
    for &identifier in rest {
        update(sums, identifier, T::plus);
    }
}

/// Combines each sum with its power of one identifier. The powers form four chains, to hide
/// the latency of a multiplication.
#[inline(always)]
pub fn update<T: Field>(sums: &mut [T], identifier: T, combine: impl Fn(T, T) -> T) {
    let square = identifier.times(identifier);
    let fourth = square.times(square);
    let mut powers = [
        identifier.reduced(),
        square,
        square.times(identifier),
        fourth,
    ];
    let (groups, rest) = sums.as_chunks_mut::<4>();
    for group in groups {
        for (sum, power) in group.iter_mut().zip(&mut powers) {
            (*sum, *power) = (combine(*sum, *power), power.times(fourth));
        }
    }
    for (sum, power) in rest.iter_mut().zip(powers) {
        *sum = combine(*sum, power);
    }
}

pub fn find_roots<T: Field>(polynomial: &[T], candidates: &[T], found: &mut dyn FnMut(usize)) {
    let Some((&leading, lower)) = polynomial.split_first() else {
        return;
    };
    for (group, chunk) in candidates.chunks(CHAINS).enumerate() {
        let points: [T; CHAINS] = std::array::from_fn(|i| *chunk.get(i).unwrap_or(&T::ZERO));
        let mut values = [leading; CHAINS];
        for &coefficient in lower {
            values = std::array::from_fn(|i| values[i].times_plus(points[i], coefficient));
        }
        for i in (0..chunk.len()).filter(|&i| values[i] == T::ZERO) {
            found(group * CHAINS + i);
        }
    }
}
