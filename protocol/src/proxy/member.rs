//! One receiver's virtual cache: its place in a group's cache, and how it differs from the group.
//!
//! A member is only ever sent a packet that lies between two that it has named. Naming one takes
//! its whole payload, so the group's traffic already reaches whoever gets a repair.

use sidekick_quack::Riblt;

use super::Scratch;
use super::cache::Cache;
use super::credit::Credit;
use super::ledger::{Exchange, Ledger};
use crate::sketch::Sketch;
use crate::wire::Outcome;
use crate::{Ecn, Rejected};

/// Enough for 12 changes between two eACKs. A longer outage starts a new epoch.
pub(super) const SYMBOLS: usize = 28;
/// Members share a cache, so its limit does not bound their lists.
const MAX_OWED: u16 = 256;
const DEFICIT_LEN: usize = Riblt::HEADER_LEN + SYMBOLS * Riblt::SYMBOL_LEN;

#[derive(Debug)]
pub(super) struct Member {
    pub(super) ledger: Ledger,
    /// The group's sketch at the ledger's cursor less the receiver's, as written on the wire. New
    /// packets and evictions leave it true.
    deficit: [u8; DEFICIT_LEN],
}

/// What a group lends a member for one eACK.
pub(super) struct Shared<'a> {
    pub(super) cache: &'a mut Cache,
    pub(super) sketch: &'a Riblt,
    pub(super) credit: &'a mut Credit,
}

impl Member {
    pub(super) fn new() -> Self {
        Self {
            ledger: Ledger::new(MAX_OWED),
            deficit: [0; DEFICIT_LEN],
        }
    }

    /// Sends the repairs, and returns the outcome and their number.
    pub(super) fn on_eack(
        &mut self,
        exchange: Exchange<'_>,
        group: Shared<'_>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(Outcome, u8), Rejected> {
        let Shared { cache, credit, .. } = group;
        let Scratch {
            member: sketch,
            spare,
            message,
            decoder,
            answers,
            effort,
            ..
        } = scratch;
        let effort = effort.get_or_insert_default();
        effort.search(2, cache.len());
        if !self.ledger.is_in_epoch(exchange.epoch) {
            let anchor = exchange.eack.anchor;
            let Some(position) = anchor.and_then(|id| cache.find_before(id, u64::MAX)) else {
                return Ok((Outcome::Unanchored, 0));
            };
            self.ledger.restart(exchange.epoch, position + 1, anchor);
            sketch_before(position + 1, group.sketch, cache, spare);
            effort.sketch(cache.positions().end - position);
            self.store(spare, message);
        }
        self.ledger.skip_to(exchange.eack.last, cache);
        effort.sketch(2 * (cache.positions().end - self.ledger.cursor()));

        let Sketch::Riblt(ours) = sketch else {
            unreachable!("the scratch sketch is made a rateless IBLT")
        };
        sketch_before(self.ledger.cursor(), group.sketch, cache, ours);
        spare
            .read_from(&self.deficit)
            .expect("the deficit is zeros or a written sketch");
        *ours -= spare;
        // The group's sketch at the cursor once more, to take the corrected one from.
        sketch_before(self.ledger.cursor(), group.sketch, cache, spare);
        let outcome = self
            .ledger
            .settle(exchange.eack, sketch, cache, decoder, effort)?;
        if outcome != Outcome::Decoded {
            return Ok((outcome, 0));
        }
        if let Sketch::Riblt(ours) = sketch {
            *spare -= ours;
            self.store(spare, message);
        }

        let repairs = self
            .ledger
            .repair_due(exchange, 0..0, cache, credit, message, send);
        self.ledger.answer(exchange.eack, cache, answers);
        self.ledger.shrink();
        Ok((outcome, repairs))
    }

    fn store(&mut self, deficit: &Riblt, buffer: &mut Vec<u8>) {
        buffer.clear();
        deficit.write(SYMBOLS, buffer);
        self.deficit.copy_from_slice(buffer);
    }
}

/// Winds the group's sketch back to `position`, which is about a near round trip of packets.
fn sketch_before(position: u64, whole: &Riblt, cache: &Cache, out: &mut Riblt) {
    out.clone_from(whole);
    for &id in cache.ids(position..u64::MAX).into_iter().flatten() {
        out.remove(id);
    }
}
