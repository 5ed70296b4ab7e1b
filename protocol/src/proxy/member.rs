//! One receiver's virtual cache: its place in a group's cache, and how it differs from the group.
//!
//! A member is sent only packets that lie between two that it has identified. An identifier is a
//! hash of the whole payload, so a repair goes only to a host that receives the group's traffic.

use sidekick_quack::Riblt;

use super::Scratch;
use super::cache::Cache;
use super::repair_budget::RepairBudget;
use super::scoreboard::{EackContext, Scoreboard};
use crate::sketch::MEMBER_SYMBOLS;
use crate::wire::Outcome;
use crate::{Ecn, Rejected};

/// Members share a cache, so its limit does not bound their lists.
const MAX_PENDING_REPAIRS: u16 = 256;
const DEFICIT_LEN: usize = Riblt::HEADER_LEN + MEMBER_SYMBOLS * Riblt::SYMBOL_LEN;

#[derive(Debug)]
pub(super) struct Member {
    pub(super) scoreboard: Scoreboard,
    /// The group's sketch at the ledger's cursor less the receiver's, as written on the wire. New
    /// packets and evictions leave it true.
    deficit: [u8; DEFICIT_LEN],
}

/// The parts of a group that a member uses to answer one eACK.
pub(super) struct GroupState<'a> {
    pub(super) cache: &'a mut Cache,
    pub(super) sketch: &'a Riblt,
    pub(super) repair_budget: &'a mut RepairBudget,
}

impl Member {
    pub(super) fn new() -> Self {
        Self {
            scoreboard: Scoreboard::new(MAX_PENDING_REPAIRS),
            deficit: [0; DEFICIT_LEN],
        }
    }

    /// Sends the repairs, and returns the outcome and their number.
    pub(super) fn on_eack(
        &mut self,
        context: EackContext<'_>,
        group: GroupState<'_>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(Outcome, u8), Rejected> {
        let (cache, budget) = (group.cache, group.repair_budget);
        let Scratch {
            member: sketch,
            spare,
            message,
            decoder,
            answers,
            cost,
            ..
        } = scratch;
        let cost = cost.get_or_insert_default();
        cost.search(2, cache.len());
        if !self.scoreboard.is_in_epoch(context.epoch) {
            let anchor = context.eack.anchor;
            let Some(position) = anchor.and_then(|id| cache.find_before(id, u64::MAX)) else {
                return Ok((Outcome::Unanchored, 0));
            };
            self.scoreboard.restart(context.epoch, position + 1, anchor);
            sketch_before(position + 1, group.sketch, cache, spare);
            cost.sketch(cache.positions().end - position);
            self.store(spare, message);
        }
        self.scoreboard.skip_to(context.eack.last, cache);
        cost.sketch(2 * (cache.positions().end - self.scoreboard.cursor()));

        let ours = sketch.as_riblt();
        sketch_before(self.scoreboard.cursor(), group.sketch, cache, ours);
        spare
            .read_from(&self.deficit)
            .expect("the deficit is zeros or a written sketch");
        *ours -= spare;
        // The group's sketch at the cursor once more, to take the corrected one from.
        sketch_before(self.scoreboard.cursor(), group.sketch, cache, spare);
        let outcome = self
            .scoreboard
            .settle(context.eack, sketch, cache, decoder, cost)?;
        if outcome != Outcome::Decoded {
            return Ok((outcome, 0));
        }
        *spare -= sketch.as_riblt();
        self.store(spare, message);

        let repairs = self
            .scoreboard
            .repair_due(context, 0..0, cache, budget, message, send);
        self.scoreboard.answer(context.eack, cache, answers);
        self.scoreboard.shrink();
        Ok((outcome, repairs))
    }

    fn store(&mut self, deficit: &Riblt, buffer: &mut Vec<u8>) {
        buffer.clear();
        deficit.write(MEMBER_SYMBOLS, buffer);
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
