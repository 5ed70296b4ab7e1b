//! What the gateway learns that concerns every session.

use std::time::Instant;

use sidekick_protocol::proxy::{InterfaceTotals, Session};

/// A session hears the news just before it next has work, so that news costs nothing for each
/// session. Its own counts are then still those of the instant at which the totals were read.
#[derive(Debug, Default)]
pub(super) struct News {
    pub(super) edition: Edition,
    /// The newest totals, and when they were given.
    pub(super) totals: Option<(Instant, InterfaceTotals)>,
}

/// How many items of each kind there have been, wrapping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Edition {
    capture_gaps: u32,
    readings: u32,
}

impl News {
    pub(super) fn add_capture_gap(&mut self) {
        self.edition.capture_gaps = self.edition.capture_gaps.wrapping_add(1);
    }

    pub(super) fn add_totals(&mut self, now: Instant, totals: InterfaceTotals) {
        self.edition.readings = self.edition.readings.wrapping_add(1);
        self.totals = Some((now, totals));
    }

    /// Tells `session` what has happened since the edition that it last `heard`, an older one.
    pub(super) fn tell(&self, session: &mut Session, heard: Edition) {
        if heard.capture_gaps != self.edition.capture_gaps {
            // The gap may lie on either side of the totals, so they are of no use.
            session.handle_capture_gap();
        } else if let Some((at, totals)) = &self.totals {
            session.handle_interface_totals(*at, totals);
        }
    }
}
