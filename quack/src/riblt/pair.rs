//! Separates two last entries that share a cell in every row.
//!
//! That is how peeling nearly always fails on a short prefix. The total gives the sum or the
//! difference of the two keys and the header gives that of their squares, so algebra does the rest.

use super::header::Header;
use super::mapping::{Entry, Row};
use super::side::Side;
use crate::field::Field;

/// The prime is 3 modulo 4, so raising a square to `(p + 1) / 4` gives a square root.
const SQUARE_ROOT: u32 = (1 << 30) - 1;

/// Raising to `p - 2` inverts, by Fermat's little theorem.
const INVERSE: u32 = u32::MAX - 6;

/// The two entries that make up all of `cells`, if two do.
pub fn solve(header: Header, cells: &[u64]) -> Option<[(Entry, Side); 2]> {
    let live = cells.iter().filter(|&&cell| cell != 0).count();
    if live != Row::all(cells.len()).count() {
        return None;
    }
    let (first, second, squares) = match header.count.cast_signed() {
        2 => (Side::Ours, Side::Ours, header.squares),
        0 => (Side::Ours, Side::Theirs, header.squares),
        -2 => (Side::Theirs, Side::Theirs, header.squares.negated()),
        _ => return None,
    };
    let total = first.signed(cells[0]);
    let keys = if first == second {
        from_sum((total >> 32) as u32, squares)
    } else {
        from_difference((total >> 32) as u32, squares)
    };
    keys.into_iter().find_map(|key| {
        let a = Entry::from_key(key);
        let rest = cells[0].wrapping_sub(first.signed(a.value()));
        let b = Entry::from_value(second.signed(rest))?;
        let left = second.settle(first.settle(header, a), b);
        (left == Header::default()).then_some([(a, first), (b, second)])
    })
}

/// Four guesses at `a` from `a + b` and `a^2 + b^2`. The sum may have taken a carry from the check
/// bytes below it, and may have lost 2^32, which is 5.
fn from_sum(sum: u32, squares: u32) -> [u32; 4] {
    let sum = sum.reduced();
    let sums = [sum, sum.minus(1), sum.plus(5), sum.plus(4)];
    let gaps = sums.map(|sum| squares.plus(squares).minus(sum.times(sum)));
    let gaps = power(gaps, SQUARE_ROOT);
    std::array::from_fn(|i| half(sums[i].plus(gaps[i])))
}

/// The same from `a - b` and `a^2 - b^2`, with borrows in place of carries.
fn from_difference(gap: u32, squares: u32) -> [u32; 4] {
    let gap = gap.reduced();
    let gaps = [gap, gap.plus(1), gap.minus(5), gap.minus(4)];
    let inverses = power(gaps, INVERSE);
    std::array::from_fn(|i| half(squares.times_plus(inverses[i], gaps[i])))
}

fn half(value: u32) -> u32 {
    value.times(u32::INVERSES[2])
}

/// Raises four numbers side by side, which takes little longer than one.
fn power(mut bases: [u32; 4], mut exponent: u32) -> [u32; 4] {
    let mut results = [1; 4];
    while exponent != 0 {
        for (result, base) in results.iter_mut().zip(&mut bases) {
            if exponent & 1 == 1 {
                *result = result.times(*base);
            }
            *base = base.times(*base);
        }
        exponent >>= 1;
    }
    results
}
