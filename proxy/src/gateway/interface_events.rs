//! Capture gaps and readings of the interface's totals, which concern every session.

use std::time::Instant;

use sidekick_protocol::proxy::{InterfaceTotals, Session};

/// A session is given these just before it next has work, so that an event costs no walk over all
/// sessions. Its own counts are then still those of the instant at which the totals were read.
#[derive(Debug, Default)]
pub(super) struct InterfaceEvents {
    pub(super) generation: Generation,
    /// The newest totals, and when they were given.
    pub(super) totals: Option<(Instant, InterfaceTotals)>,
}

/// How many events of each kind there have been, wrapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Generation {
    capture_gaps: u32,
    readings: u32,
}

impl InterfaceEvents {
    pub(super) fn add_capture_gap(&mut self) {
        self.generation.capture_gaps = self.generation.capture_gaps.wrapping_add(1);
    }

    pub(super) fn add_totals(&mut self, now: Instant, totals: InterfaceTotals) {
        self.generation.readings = self.generation.readings.wrapping_add(1);
        self.totals = Some((now, totals));
    }

    /// Gives `session` the events since `seen`, which is an older generation.
    pub(super) fn deliver(&self, session: &mut Session, seen: Generation) {
        if seen.capture_gaps != self.generation.capture_gaps {
            // The gap may lie on either side of the totals, so they are of no use.
            session.handle_capture_gap();
        } else if let Some((at, totals)) = &self.totals {
            session.handle_interface_totals(*at, totals);
        }
    }
}
