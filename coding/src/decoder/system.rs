//! Incremental Gauss-Jordan elimination.

use super::equation::{Equation, Term};
use crate::error::SymbolError;
use crate::symbol::Symbol;

/// Beyond this many equations, the one with the oldest pivot is dropped.
const MAX_EQUATIONS: usize = 128;

/// Elimination adds newer unknowns to an old equation. One with more than this many is dropped.
const MAX_TERMS: usize = 256;

/// Equations in reduced row echelon form: each pivot occurs in its own equation only.
///
/// In that form a packet is determined exactly when an equation has no other term, and dropping an
/// equation loses nothing that is known about the unknowns other than its pivot.
#[derive(Default)]
pub struct System {
    /// In the order of their pivots.
    equations: Vec<Equation>,
    /// Equations that are kept only for their memory.
    spares: Vec<Equation>,
    scratch: Vec<Term>,
}

impl System {
    pub fn len(&self) -> usize {
        self.equations.len()
    }

    pub fn has_pivot(&self, position: u64) -> bool {
        self.find_pivot(position).is_ok()
    }

    pub fn has_unknown(&self, position: u64) -> bool {
        self.equations
            .iter()
            .any(|equation| equation.find(position).is_some())
    }

    /// An equation with no terms, whose value the caller must set.
    pub fn blank(&mut self) -> Equation {
        let mut equation = self.spares.pop().unwrap_or_default();
        equation.terms.clear();
        equation
    }

    /// Takes back an equation from `blank` or `pop_solved`.
    pub fn recycle(&mut self, equation: Equation) {
        self.spares.push(equation);
    }

    pub fn insert(&mut self, mut new: Equation) -> Result<(), SymbolError> {
        for equation in &self.equations {
            new.eliminate(equation, &mut self.scratch);
            if new.terms.len() > MAX_TERMS {
                self.recycle(new);
                return Err(SymbolError::TooManyUnknowns);
            }
        }
        if new.terms.is_empty() {
            let consistent = new.value.is_zero();
            self.recycle(new);
            return if consistent {
                Ok(())
            } else {
                Err(SymbolError::Inconsistent)
            };
        }
        self.insert_reduced(new);
        Ok(())
    }

    /// Removes an unknown whose packet has arrived. No equation may be solved already.
    pub fn substitute(&mut self, position: u64, source: &Symbol) {
        if let Ok(index) = self.find_pivot(position) {
            let mut equation = self.equations.remove(index);
            equation.substitute(position, source);
            self.insert_reduced(equation);
        } else {
            for equation in &mut self.equations {
                equation.substitute(position, source);
            }
        }
    }

    /// Removes the oldest equation that has a single term.
    pub fn pop_solved(&mut self) -> Option<Equation> {
        let index = self
            .equations
            .iter()
            .position(|equation| equation.terms.len() == 1)?;
        Some(self.equations.remove(index))
    }

    /// Drops the equations whose pivots are before `position`, and the oldest beyond the limit.
    pub fn trim(&mut self, position: u64) {
        let (Ok(old) | Err(old)) = self.find_pivot(position);
        let excess = self.equations.len().saturating_sub(MAX_EQUATIONS);
        self.spares.extend(self.equations.drain(..old.max(excess)));
    }

    /// Inserts an equation that has at least one term, and none for another equation's pivot.
    fn insert_reduced(&mut self, new: Equation) {
        let (Ok(index) | Err(index)) = self.find_pivot(new.pivot());
        for older in &mut self.equations[..index] {
            older.eliminate(&new, &mut self.scratch);
        }
        self.equations.insert(index, new);
        let too_long = self
            .equations
            .extract_if(..index, |older| older.terms.len() > MAX_TERMS);
        self.spares.extend(too_long);
    }

    fn find_pivot(&self, position: u64) -> Result<usize, usize> {
        self.equations
            .binary_search_by_key(&position, Equation::pivot)
    }
}
