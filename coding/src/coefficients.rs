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
        // Each word supplies four 16-bit numbers. As an array of those, they are scaled in vectors.
        let mut numbers = [[0; 4]; (CLASSES + RUNS).div_ceil(4)];
        for (index, numbers) in (0..).zip(&mut numbers) {
            let word = hash(u64::from(key) << 8 | index);
            *numbers = from_fn(|n| (word >> (16 * n)) as u16);
        }
        let numbers = numbers.as_flattened();
        let draw = |n: usize, bound: u16| ((u32::from(numbers[n]) * u32::from(bound)) >> 16) as u8;
        Self {
            factors: from_fn(|class| 1 + draw(class, 255)),
            rotations: from_fn(|run| draw(CLASSES + run, CLASSES as u16)),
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

    /// Takes a bit for each offset in a run, and gives a bit for each of their classes.
    #[inline]
    pub fn classes_of(&self, offsets: u16, run: usize) -> u32 {
        let shifted = u32::from(offsets) << self.rotations[run];
        (shifted | shifted >> CLASSES) % (1 << CLASSES)
    }

    /// Where class 0 lies in a run. Each further class lies one later, modulo `CLASSES`, and the
    /// one at offset `RUN` is the class that the run leaves out.
    #[inline]
    pub fn offset_of_first_class(&self, run: usize) -> usize {
        reduce(CLASSES - usize::from(self.rotations[run]))
    }
}

/// The remainder modulo `CLASSES` of a number below twice that.
#[inline]
pub fn reduce(number: usize) -> usize {
    number.min(number.wrapping_sub(CLASSES))
}

/// The multiplier is 2^64 divided by the golden ratio.
fn hash(input: u64) -> u64 {
    (0..3).fold(input + 1, |x, _| {
        let product = x.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ (product >> 32)
    })
}
