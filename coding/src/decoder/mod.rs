//! Recovers missing packets from repair symbols.

mod equation;
mod history;
mod queue;
mod system;

use std::fmt;
use std::ops::Range;

use crate::coefficients::Coefficients;
use crate::combination::Combination;
use crate::error::SymbolError;
use crate::field::divide;
use crate::symbol::{LENGTH_SIZE, MAX_SYMBOL_SIZE, Symbol, SymbolId};
use equation::{Equation, Term};
use history::History;
use queue::Queue;
use system::System;

/// The most missing packets in the window of a symbol that is accepted.
const MAX_UNKNOWNS: usize = 64;

/// How far a window may start after the positions that the caller has named. A recovered packet
/// moves the history forward, so one damaged position could otherwise make all windows too old.
const MAX_LEAD: u64 = 4096;

/// Recovers the missing packets of one stream, each as soon as the symbols determine it.
///
/// It keeps the newest 512 positions, 128 equations and 256 recovered packets, and drops the
/// oldest of each beyond that. Symbols are not authenticated, so a forged one can yield a forged
/// packet.
#[derive(Default)]
pub struct Decoder {
    history: History,
    system: System,
    recovered: Queue,
    newest_received: Option<u64>,
    wanted_from: u64,
}

impl Decoder {
    /// Takes a received packet, in any order and however late. Duplicates are ignored, and a packet
    /// longer than [`MAX_PACKET_SIZE`](crate::MAX_PACKET_SIZE) counts as the empty packet.
    pub fn add_packet(&mut self, position: u64, packet: &[u8]) {
        // No window can cover the last position.
        if position == u64::MAX {
            return;
        }
        self.newest_received = self.newest_received.max(Some(position));
        if self.history.contains(position) {
            return;
        }
        self.history.insert(position, packet);
        if self.system.has_unknown(position) {
            let mut source = Symbol::default();
            source.set_packet(packet);
            self.system.substitute(position, &source);
            // An impossible solution is an earlier symbol's fault, so it is not reported here.
            let _ = self.collect_solutions();
        }
    }

    /// Takes a repair symbol. One whose window lacks nothing is accepted without being read.
    pub fn add_symbol(&mut self, id: SymbolId, symbol: &[u8]) -> Result<(), SymbolError> {
        let window = self.check(id, symbol)?;
        match window
            .filter(|&position| !self.history.contains(position))
            .count()
        {
            0 => return Ok(()),
            1..=MAX_UNKNOWNS => {}
            _ => return Err(SymbolError::TooManyUnknowns),
        }
        let mut equation = self.system.blank();
        equation.value.set(symbol);
        if let Err(error) = self.subtract_known(id, &mut equation) {
            self.system.recycle(equation);
            return Err(error);
        }
        self.system.insert(equation)?;
        let result = self.collect_solutions();
        self.trim();
        result
    }

    /// The next recovered packet and its position. Each comes once, in the order of recovery.
    pub fn poll_recovered(&mut self) -> Option<(u64, &[u8])> {
        self.recovered.pop()
    }

    /// Whether `position` is the oldest unknown of a pending equation. Receiving the missing
    /// packets for which this is false recovers all those for which it is true.
    pub fn has_equation_for(&self, position: u64) -> bool {
        self.system.has_pivot(position)
    }

    /// Says that packets before `position` are no longer wanted. Their equations are dropped once
    /// no acceptable window covers them, and until then they may still be recovered.
    pub fn forget_before(&mut self, position: u64) {
        self.wanted_from = self.wanted_from.max(position);
        self.trim();
    }

    /// The window of a symbol that is well formed and within reach.
    fn check(&self, id: SymbolId, symbol: &[u8]) -> Result<Range<u64>, SymbolError> {
        if id.count == 0 {
            return Err(SymbolError::EmptyWindow);
        }
        if !(LENGTH_SIZE..=MAX_SYMBOL_SIZE).contains(&symbol.len()) {
            return Err(SymbolError::BadLength);
        }
        let end = id
            .first
            .checked_add(id.count.into())
            .ok_or(SymbolError::PositionOverflow)?;
        if id.first < self.history.start() {
            return Err(SymbolError::TooOld);
        }
        if let Some(newest) = self.newest_received
            && id.first.saturating_sub(newest.max(self.wanted_from)) > MAX_LEAD
        {
            return Err(SymbolError::TooNew);
        }
        Ok(id.first..end)
    }

    /// Subtracts the window's known packets from the value, and makes terms of the others.
    fn subtract_known(&self, id: SymbolId, equation: &mut Equation) -> Result<(), SymbolError> {
        let length = equation.value.bytes().len();
        let coefficients = Coefficients::new(id.key);
        let mut known = Combination::new(equation.value.bytes_mut(), &coefficients);
        for index in 0..id.count {
            let position = id.first + u64::from(index);
            match self.history.get(position) {
                Some(source) if source.len() > length => return Err(SymbolError::Inconsistent),
                Some(source) => known.add(index, &source[LENGTH_SIZE..]),
                None => equation.terms.push(Term {
                    position,
                    coefficient: coefficients.at(index),
                }),
            }
        }
        known.finish();
        Ok(())
    }

    /// Moves solved packets to the history and the queue. It fails if any solution was impossible.
    fn collect_solutions(&mut self) -> Result<(), SymbolError> {
        let mut result = Ok(());
        while let Some(equation) = self.system.pop_solved() {
            let Term {
                position,
                coefficient,
            } = equation.terms[0];
            let mut solution = Symbol::default();
            solution.add(divide(1, coefficient), &equation.value);
            self.system.recycle(equation);
            let Some(packet) = solution.packet() else {
                result = Err(SymbolError::Inconsistent);
                continue;
            };
            self.history.insert(position, packet);
            if !packet.is_empty() {
                self.recovered.push(position, packet);
            }
        }
        result
    }

    fn trim(&mut self) {
        self.system.trim(self.wanted_from.min(self.history.start()));
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder")
            .field("newest_received", &self.newest_received)
            .field("wanted_from", &self.wanted_from)
            .field("equations", &self.system.len())
            .finish_non_exhaustive()
    }
}
