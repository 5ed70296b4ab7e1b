//! Decodes quACKs to find which logged packets reached the proxy (Sidekick, section 4.3.1).
//!
//! After each decode our sums are set equal to the proxy's. The threshold then bounds only what
//! changes between two reports, and a whole quACK is all it takes to start afresh.

use std::ops::Range;

use sidekick_quack::{Difference, PowerSums};

use super::log::{PacketState, SentLog};

#[derive(Debug)]
pub(super) struct Decoder {
    /// The proxy's sums as of the last report decoded.
    agreed: PowerSums,
    trial: PowerSums,
    batch: Vec<u32>,
    difference: Difference,
    /// Reports have covered the log up to here.
    cursor: u64,
}

/// What one report changed.
#[derive(Debug, Default)]
pub(super) struct Changes {
    pub(super) delivered: u64,
    /// Positions that are newly [`PacketState::Missing`].
    pub(super) missing: Vec<u64>,
    /// Positions that arrived late, and their state until now.
    pub(super) late: Vec<(u64, PacketState)>,
    /// How many sums the decode needed.
    pub(super) size: usize,
}

impl Decoder {
    /// Takes `sums` as what the proxy had of the log before `cursor`.
    pub(super) fn new(sums: PowerSums, cursor: u64) -> Self {
        let trial = sums.clone();
        Self {
            agreed: sums,
            trial,
            batch: Vec::new(),
            difference: Difference::default(),
            cursor,
        }
    }

    pub(super) fn cursor(&self) -> u64 {
        self.cursor
    }

    /// How many packets up to `end` the quACK lacks, which its count shows without decoding.
    pub(super) fn shortfall(&self, quack: &PowerSums, end: u64) -> u64 {
        let arrived = quack.count().wrapping_sub(self.agreed.count());
        end.saturating_sub(self.cursor)
            .saturating_sub(arrived.into())
    }

    /// Decodes a quACK that covers the log before `end`. If that fails, nothing changes.
    pub(super) fn decode(
        &mut self,
        quack: &PowerSums,
        end: u64,
        log: &mut SentLog,
        changes: &mut Changes,
    ) -> bool {
        let covered = self.cursor..end.max(self.cursor);
        self.batch.clear();
        let pending = log
            .range(covered.clone())
            .filter(|(.., entry)| entry.state == PacketState::Pending);
        self.batch.extend(pending.map(|(_, id, _)| id));
        self.trial.clone_from(&self.agreed);
        self.trial.insert_batch(&self.batch);
        // Only reordering and duplicates need the whole log as candidates.
        let mut fails = |ids: &[u32]| {
            let outcome = self.trial.reconcile(quack, ids, &mut self.difference);
            outcome.is_err()
        };
        if fails(&self.batch) && fails(log.all_ids()) {
            return false;
        }
        std::mem::swap(&mut self.agreed, &mut self.trial);
        changes.missing.clear();
        changes.late.clear();
        changes.size = self.difference.missing.len() + self.difference.extra.len();
        self.note_missing(covered.clone(), log, changes);
        changes.delivered = log.settle(covered.clone(), PacketState::Delivered);
        self.cursor = covered.end;
        self.note_extra(log, changes);
        true
    }

    fn note_missing(&mut self, covered: Range<u64>, log: &mut SentLog, changes: &mut Changes) {
        for &id in &self.difference.missing {
            self.agreed.remove(id);
            let copies = |ids: &[u32]| ids.iter().filter(|&&other| other == id).count();
            // Of two packets with one identifier, there is no telling which was lost.
            let certain = copies(&self.batch) == copies(&self.difference.missing);
            loop {
                let mut entries = log.range(covered.clone());
                let found = entries
                    .find(|(_, other, entry)| *other == id && entry.state == PacketState::Pending);
                let Some((position, ..)) = found else { break };
                drop(entries);
                if certain {
                    log.set_state(position, PacketState::Missing);
                    changes.missing.push(position);
                } else {
                    log.set_state(position, PacketState::Unknown);
                }
            }
        }
    }

    fn note_extra(&mut self, log: &mut SentLog, changes: &mut Changes) {
        for &id in &self.difference.extra {
            self.agreed.insert(id);
            // If every packet of that name was delivered already, the link made a duplicate.
            let undelivered = log
                .range(log.positions())
                .rfind(|(_, other, entry)| *other == id && entry.state != PacketState::Delivered)
                .map(|(position, _, entry)| (position, entry.state));
            if let Some((position, state)) = undelivered {
                log.set_state(position, PacketState::Delivered);
                changes.delivered += 1;
                if matches!(state, PacketState::Missing | PacketState::Lost) {
                    changes.late.push((position, state));
                }
            }
        }
    }
}
