//! From power sums to the polynomial whose roots they sum, and on to those roots.

use std::ops::Deref;

use crate::field::Field;
use crate::kernel::Loops;
use crate::{DecodeError, MAX_THRESHOLD};

const CAPACITY: usize = MAX_THRESHOLD + 1;

/// Coefficients on the stack, highest power first.
///
/// Read from the other end, the product of `x - root` over all roots is the series of the product
/// of `1 - root * z`. A root of zero shows only as a trailing zero, so lengths are never trimmed.
#[derive(Clone)]
pub struct Polynomial<T> {
    coefficients: [T; CAPACITY],
    len: usize,
}

impl<T: Loops> Polynomial<T> {
    #[inline]
    pub fn one() -> Self {
        let mut coefficients = [T::ZERO; CAPACITY];
        coefficients[0] = T::ONE;
        Self {
            coefficients,
            len: 1,
        }
    }

    pub fn degree(&self) -> usize {
        self.len - 1
    }

    /// Extends the series by Newton's identities until it has used every one of `sums`.
    pub fn extend_from_sums(&mut self, sums: &[T]) {
        for k in self.len..=sums.len() {
            let term = convolve(self, &sums[..k]).times(T::INVERSES[k]);
            self.coefficients[k] = term.negated();
            self.len += 1;
        }
    }

    /// Whether the sums beyond the degree are also power sums of the roots.
    pub fn predicts(&self, sums: &[T]) -> bool {
        (self.len..=sums.len()).all(|k| convolve(self, &sums[..k]) == T::ZERO)
    }

    /// The product of two series, up to the term of the given degree.
    pub fn product(factor: &[T], series: &[T], degree: usize) -> Self {
        let mut product = Self::one();
        product.len = degree + 1;
        for k in 0..=degree {
            product.coefficients[k] = convolve(factor, &series[..=k]);
        }
        product
    }

    /// The shortest linear recurrence that yields `terms`, if it is no longer than half of them
    /// and so is the only one. This is Berlekamp-Massey, scaled so that it never divides.
    pub fn recurrence(terms: &[T]) -> Option<Self> {
        let (mut current, mut previous) = (Self::one(), Self::one());
        let (mut previous_error, mut shift) = (T::ONE, 0);
        for n in 0..terms.len() {
            shift += 1;
            let error = convolve(&current, &terms[..=n]);
            if error == T::ZERO {
                continue;
            }
            let before = (2 * current.degree() <= n).then(|| current.clone());
            current.combine(previous_error, error.negated(), &previous, shift);
            if let Some(before) = before {
                (previous, previous_error, shift) = (before, error, 0);
            }
        }
        (2 * current.degree() <= terms.len()).then_some(current)
    }

    /// Fills the empty `roots` with each root as it stands in `candidates`, once per multiplicity.
    /// Fails unless the candidates hold them all.
    ///
    /// Where several candidates stand for one root, the first is listed, and `on_alias` hears of
    /// any that is a different integer.
    pub fn split(
        &self,
        candidates: &[T],
        roots: &mut Vec<T>,
        mut on_alias: impl FnMut(),
    ) -> Result<(), DecodeError> {
        if self.degree() == 0 {
            return Ok(());
        }
        T::find_roots(self, candidates, &mut |index| {
            let root = candidates[index];
            match roots.iter().find(|seen| seen.reduced() == root.reduced()) {
                None => roots.push(root),
                Some(&seen) if seen != root => on_alias(),
                Some(_) => {}
            }
        });
        if roots.len() < self.degree() {
            self.add_repeats(roots);
        }
        if roots.len() == self.degree() {
            Ok(())
        } else {
            Err(DecodeError::Unaccounted)
        }
    }

    fn add_repeats(&self, roots: &mut Vec<T>) {
        let mut rest = self.clone();
        for index in 0..roots.len() {
            let root = roots[index];
            rest.divide(root);
            while rest.at(root) == T::ZERO && rest.degree() > 0 {
                rest.divide(root);
                roots.push(root);
            }
        }
    }

    fn at(&self, point: T) -> T {
        let horner = |value: T, &coefficient| value.times_plus(point, coefficient);
        self.iter().fold(T::ZERO, horner)
    }

    /// Divides by `x - root`.
    fn divide(&mut self, root: T) {
        self.len -= 1;
        for k in 1..self.len {
            self.coefficients[k] = self.coefficients[k - 1].times_plus(root, self.coefficients[k]);
        }
    }

    /// Becomes `scale * self + factor * z^shift * other`.
    fn combine(&mut self, scale: T, factor: T, other: &Self, shift: usize) {
        for coefficient in &mut self.coefficients[..self.len] {
            *coefficient = coefficient.times(scale);
        }
        for (ours, theirs) in self.coefficients[shift..].iter_mut().zip(other.iter()) {
            *ours = theirs.times_plus(factor, *ours);
        }
        self.len = self.len.max(other.len + shift);
    }
}

impl<T> Deref for Polynomial<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.coefficients[..self.len]
    }
}

/// The term of the product of two series that lines up with the end of `series`.
#[inline]
fn convolve<T: Field>(factor: &[T], series: &[T]) -> T {
    T::dot(factor.iter().copied().zip(series.iter().rev().copied()))
}
