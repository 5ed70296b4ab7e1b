//! The power-sum quACK (Sidekick, section 3.4).

mod decode;

mod polynomial;
mod reconcile;

use std::ops::{Sub, SubAssign};

pub use decode::Decoded;

use crate::field::Field;
use crate::{Identifier, MAX_THRESHOLD, ReadError};

/// A multiset of identifiers as their count and their first few power sums modulo a prime.
///
/// The primes are 2^16 - 15, 2^32 - 5 and 2^64 - 59. An identifier at or above the prime collides
/// with the small one that it is congruent to.
#[derive(Debug, PartialEq, Eq)]
pub struct PowerSums<T = u32> {
    sums: Vec<T>,
    count: u32,
    last: Option<T>,
}

impl<T: Identifier> PowerSums<T> {
    /// An empty sketch that can name up to `threshold` differences.
    ///
    /// A threshold above [`MAX_THRESHOLD`] is lowered to it, since a peer may have chosen it.
    pub fn new(threshold: usize) -> Self {
        Self {
            sums: vec![T::ZERO; threshold.min(MAX_THRESHOLD)],
            count: 0,
            last: None,
        }
    }

    /// Parses what [`write`](Self::write) wrote. The length of `bytes` gives the threshold.
    pub fn read(bytes: &[u8]) -> Result<Self, ReadError> {
        let mut sketch = Self::new(0);
        sketch.read_from(bytes)?;
        Ok(sketch)
    }

    /// As [`read`](Self::read), reusing this sketch's memory. An error leaves it unchanged.
    pub fn read_from(&mut self, bytes: &[u8]) -> Result<(), ReadError> {
        let (count, bytes) = u32::take(bytes).ok_or(ReadError::Truncated)?;
        let (last, bytes) = T::take(bytes).ok_or(ReadError::Truncated)?;
        if bytes.len() > MAX_THRESHOLD * size_of::<T>() {
            return Err(ReadError::TooLong);
        }
        if !bytes.len().is_multiple_of(size_of::<T>()) {
            return Err(ReadError::Truncated);
        }
        let sums = bytes.chunks_exact(size_of::<T>());
        let sums = sums.filter_map(|sum| Some(T::take(sum)?.0));
        if sums.clone().any(|sum| sum != sum.reduced()) {
            return Err(ReadError::Unreduced);
        }
        self.sums.clear();
        self.sums.extend(sums);
        self.count = count;
        self.last = (count != 0 || last != T::ZERO).then_some(last);
        Ok(())
    }

    /// Appends the count, the last identifier and the first `sums` sums (all, if there are fewer).
    pub fn write(&self, sums: usize, out: &mut Vec<u8>) {
        self.count.put(out);
        self.last.unwrap_or(T::ZERO).put(out);
        for sum in self.sums.iter().take(sums) {
            sum.put(out);
        }
    }

    /// The number of sums, which is the largest difference that decodes.
    pub fn threshold(&self) -> usize {
        self.sums.len()
    }

    /// Insertions less removals, wrapping.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The identifier inserted last. Removal and subtraction do not change it.
    pub fn last(&self) -> Option<T> {
        self.last
    }

    /// Adds one copy of `identifier`.
    pub fn insert(&mut self, identifier: T) {
        T::update(&mut self.sums, identifier, T::plus);
        self.count = self.count.wrapping_add(1);
        self.last = Some(identifier);
    }

    /// Inserts each identifier in turn, several times faster than one by one.
    pub fn insert_batch(&mut self, identifiers: &[T]) {
        T::add_powers(&mut self.sums, identifiers);
        self.count = self.count.wrapping_add(identifiers.len() as u32);
        self.last = identifiers.last().copied().or(self.last);
    }

    /// Removes one copy of `identifier`. If there was none, a later insertion cancels the removal.
    pub fn remove(&mut self, identifier: T) {
        T::update(&mut self.sums, identifier, T::minus);
        self.count = self.count.wrapping_sub(1);
    }

    /// Empties the sketch and keeps its threshold.
    pub fn clear(&mut self) {
        self.sums.fill(T::ZERO);
        self.count = 0;
        self.last = None;
    }
}

impl<T: Copy> Clone for PowerSums<T> {
    fn clone(&self) -> Self {
        Self {
            sums: self.sums.clone(),
            ..*self
        }
    }

    /// Reuses the memory, which a derived `Clone` would not.
    fn clone_from(&mut self, source: &Self) {
        self.sums.clone_from(&source.sums);
        self.count = source.count;
        self.last = source.last;
    }
}

/// Removes everything in `other`. The threshold becomes the lower of the two.
impl<T: Identifier> SubAssign<&Self> for PowerSums<T> {
    fn sub_assign(&mut self, other: &Self) {
        self.sums.truncate(other.sums.len());
        for (ours, &theirs) in self.sums.iter_mut().zip(&other.sums) {
            *ours = ours.minus(theirs);
        }
        self.count = self.count.wrapping_sub(other.count);
    }
}

/// The sketch of the difference, with the lower of the two thresholds.
impl<T: Identifier> Sub for &PowerSums<T> {
    type Output = PowerSums<T>;

    fn sub(self, other: Self) -> PowerSums<T> {
        let mut difference = self.clone();
        difference -= other;
        difference
    }
}
