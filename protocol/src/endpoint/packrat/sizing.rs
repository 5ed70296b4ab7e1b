//! Sizes each eACK from the receiver's own count of gaps (Packrat, section 5.2.2).

use crate::sketch::Sketch;

/// An eACK has room for the changes since this many before it, which may all have been lost.
const COVERED_EACKS: usize = 3;

/// A change is a packet that went missing, or that arrived out of turn.
#[derive(Debug, Default)]
pub(super) struct EackSizer {
    changes: u64,
    /// The count at each of the last eACKs, newest first.
    marks: [u64; COVERED_EACKS],
    /// The count at the last eACK that the proxy decoded.
    confirmed: u64,
    /// Whether the proxy has failed to decode since then.
    behind: bool,
    /// The fewest symbols to send. Failures raise it, and it decays with each success.
    floor: usize,
}

impl EackSizer {
    pub(super) fn on_changes(&mut self, count: u64) {
        self.changes = self.changes.saturating_add(count);
    }

    /// Uncounts a gap that closed before any eACK could show it.
    pub(super) fn cancel_change(&mut self) {
        self.changes = self.changes.saturating_sub(1).max(self.marks[0]);
    }

    /// Returns the symbols for the next eACK, and the mark to pass to `on_decoded` for it.
    pub(super) fn next_eack(&mut self, sketch: &Sketch) -> (usize, u64) {
        let oldest = self.marks[COVERED_EACKS - 1];
        let since = if self.behind {
            self.confirmed
        } else {
            oldest.max(self.confirmed)
        };
        // One to spare, for a duplicate or a stray datagram that we could not count.
        let changes = self.changes.saturating_sub(since);
        let differences = changes.min(sketch.capacity() as u64) as usize + 1;
        self.marks.rotate_right(1);
        self.marks[0] = self.changes;
        let symbols = sketch.symbols_for(differences).max(self.floor);
        (symbols.min(sketch.capacity()), self.changes)
    }

    pub(super) fn on_decoded(&mut self, mark: u64) {
        // A hostile proxy can answer an eACK from before the count began again.
        self.confirmed = mark.min(self.changes);
        self.behind = false;
        self.floor = self.floor * 3 / 4;
    }

    /// The proxy could not decode an eACK of `symbols`.
    pub(super) fn on_too_few(&mut self, symbols: usize) {
        self.behind = true;
        self.floor = self.floor.max(2 * symbols);
    }
}
