//! One linear equation over missing packets.

use crate::field::{divide, multiply};
use crate::symbol::Symbol;

/// A missing packet and its non-zero coefficient.
#[derive(Clone, Copy)]
pub struct Term {
    pub position: u64,
    pub coefficient: u8,
}

/// States that the terms add up to the value.
#[derive(Default)]
pub struct Equation {
    /// Oldest first. The first is the pivot.
    pub terms: Vec<Term>,
    pub value: Box<Symbol>,
}

impl Equation {
    /// The position of the oldest unknown. There must be one.
    pub fn pivot(&self) -> u64 {
        self.terms[0].position
    }

    /// The index of the term for `position`.
    pub fn find(&self, position: u64) -> Option<usize> {
        // Most packets are newer than every unknown.
        if self.terms.last()?.position < position {
            return None;
        }
        self.terms
            .binary_search_by_key(&position, |term| term.position)
            .ok()
    }

    /// Moves the term for `position`, if there is one, into the value.
    pub fn substitute(&mut self, position: u64, source: &Symbol) {
        if let Some(index) = self.find(position) {
            self.value.add(self.terms.remove(index).coefficient, source);
        }
    }

    /// Subtracts the multiple of `other` that cancels the term for its pivot, if there is one.
    pub fn eliminate(&mut self, other: &Self, scratch: &mut Vec<Term>) {
        let Some(index) = self.find(other.pivot()) else {
            return;
        };
        let factor = divide(self.terms[index].coefficient, other.terms[0].coefficient);
        self.value.add(factor, &other.value);

        scratch.clear();
        scratch.extend(self.terms.drain(index..));
        let mut ours = scratch.iter().copied().peekable();
        for &Term {
            position,
            coefficient,
        } in &other.terms
        {
            while let Some(term) = ours.next_if(|term| term.position < position) {
                self.terms.push(term);
            }
            let same = ours.next_if(|term| term.position == position);
            let coefficient =
                multiply(factor, coefficient) ^ same.map_or(0, |term| term.coefficient);
            if coefficient != 0 {
                self.terms.push(Term {
                    position,
                    coefficient,
                });
            }
        }
        self.terms.extend(ours);
    }
}
