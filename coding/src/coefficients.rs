//! The coefficients that a key stands for.
//!
//! A key sorts the indices of a window into 17 classes and gives each class a random factor. The
//! packets of a class are added before they are multiplied, which saves most multiplications.
//! In return two symbols are dependent over two missing packets up to about twice as often as
//! random ones, since both may put the two packets in one class.

use std::array::from_fn;

use crate::symbol::MAX_WINDOW;

/// Consecutive indices fall in different classes within each run of this many.
pub const RUN: usize = 16;

/// The runs in the longest window.
const RUNS: usize = MAX_WINDOW.div_ceil(RUN);

/// One more than a run. If each run used every class, the coefficients of all runs would have the
/// same sum, and no number of symbols could recover two whole runs.
pub const CLASSES: usize = RUN + 1;

pub struct Coefficients {
    factors: [u8; CLASSES],
    /// The class of the first index of each run.
    rotations: [u8; RUNS],
}

impl Coefficients {
    pub fn new(key: u16) -> Self {
        // Each word supplies four 16-bit numbers.
        let words: [u64; 9] = from_fn(|word| hash(u64::from(key) << 8 | word as u64));
        let draw = |n: usize, bound: usize| {
            let number = (words[n / 4] >> (16 * (n % 4))) as u16;
            ((usize::from(number) * bound) >> 16) as u8
        };
        Self {
            factors: from_fn(|class| 1 + draw(class, 255)),
            rotations: from_fn(|run| draw(CLASSES + run, CLASSES)),
        }
    }

    /// The non-zero coefficient of the packet at `index` in the window.
    #[inline]
    pub fn at(&self, index: u8) -> u8 {
        let index = usize::from(index);
        self.of_class(reduce(
            usize::from(self.rotations[index / RUN]) + index % RUN,
        ))
    }

    #[inline]
    pub fn of_class(&self, class: usize) -> u8 {
        self.factors[class]
    }

    /// Where in a run the class lies. It is `RUN` for the one class that the run leaves out.
    #[inline]
    pub fn offset_of(&self, class: usize, run: usize) -> usize {
        reduce(class + CLASSES - usize::from(self.rotations[run]))
    }
}

/// The remainder modulo `CLASSES` of a number below twice that.
#[inline]
fn reduce(number: usize) -> usize {
    number.min(number.wrapping_sub(CLASSES))
}

/// The multiplier is 2^64 divided by the golden ratio.
fn hash(input: u64) -> u64 {
    (0..3).fold(input + 1, |x, _| {
        let product = x.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ (product >> 32)
    })
}
