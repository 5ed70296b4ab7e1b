//! Decoding a difference with packets on both sides, as reordering and duplication leave.
//!
//! Newton's identities turn the sums into the series of a fraction, whose numerator has one side's
//! identifiers as roots and whose denominator has the other's. The counts fix the difference of
//! the degrees, so the denominator is the shortest recurrence of the series past that term.

use super::PowerSums;
use super::polynomial::Polynomial;
use crate::{DecodeError, Difference, Identifier, MAX_THRESHOLD};

impl<T: Identifier> PowerSums<T> {
    /// Finds what only we hold and what only they hold, if together that is no more than the
    /// lower threshold.
    ///
    /// Both kinds must be among `candidates`; one entry can stand for any number of copies.
    /// Succeeds only if the result reproduces the count and every shared sum, and leaves
    /// `difference` empty otherwise. With `t` sums and `n` candidates it takes time in the order
    /// of `t * (t + n)`, and allocates only to grow `difference`.
    pub fn reconcile(
        &self,
        theirs: &Self,
        candidates: &[T],
        difference: &mut Difference<T>,
    ) -> Result<(), DecodeError> {
        difference.clear();
        let Difference { missing, extra } = difference;
        let result = if self.count.wrapping_sub(theirs.count).cast_signed() >= 0 {
            solve(self, theirs, candidates, missing, extra)
        } else {
            solve(theirs, self, candidates, extra, missing)
        };
        result.inspect_err(|_| difference.clear())
    }
}

fn solve<T: Identifier>(
    larger: &PowerSums<T>,
    smaller: &PowerSums<T>,
    candidates: &[T],
    only_larger: &mut Vec<T>,
    only_smaller: &mut Vec<T>,
) -> Result<(), DecodeError> {
    let surplus = larger.count.wrapping_sub(smaller.count) as usize;
    let shared = larger.threshold().min(smaller.threshold());
    if surplus > shared || shared == 0 {
        return Err(DecodeError::Overflow);
    }
    if surplus == 0 && larger.sums[..shared] == smaller.sums[..shared] {
        return Ok(());
    }
    let sums = &mut [T::ZERO; MAX_THRESHOLD][..shared];
    for (sum, (ours, &theirs)) in sums.iter_mut().zip(larger.sums.iter().zip(&smaller.sums)) {
        *sum = ours.minus(theirs);
    }

    let mut series = Polynomial::one();
    series.extend_from_sums(&sums[..surplus]);
    if series.predicts(sums) {
        return exact_roots(&series, candidates, only_larger);
    }
    series.extend_from_sums(sums);
    let denominator =
        Polynomial::recurrence(&series[surplus + 1..]).ok_or(DecodeError::Overflow)?;
    let numerator = Polynomial::product(&denominator, &series, surplus + denominator.degree());
    exact_roots(&denominator, candidates, only_smaller)?;
    exact_roots(&numerator, candidates, only_larger)
}

fn exact_roots<T: Identifier>(
    polynomial: &Polynomial<T>,
    candidates: &[T],
    roots: &mut Vec<T>,
) -> Result<(), DecodeError> {
    let mut outcome = Ok(());
    polynomial.split(candidates, roots, || outcome = Err(DecodeError::Collision))?;
    outcome
}
