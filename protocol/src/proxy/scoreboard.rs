//! Which cached packets one receiver has and which need repair, like a TCP sender's SACK
//! scoreboard.
//!
//! The paper's sketch holds all that was forwarded, so each eACK must name every packet still
//! missing. Here the sketch is corrected after each decode to equal the receiver's, so the next
//! eACK names only what has changed, however long the near round trip is.

use std::ops::Range;
use std::time::Instant;

use sidekick_quack::Difference;

use super::cache::Cache;
use super::cost::RequestCost;
use super::mtu_probe::is_mtu_probe;
use super::packed_sketch::PackedSketch;
use super::repair_budget::RepairBudget;
use crate::sketch::{Decoder, Sketch};
use crate::wire::{Eack, Outcome, Query};
use crate::{Ecn, Rejected};

/// A packet that is lost this often is left to the sender.
const MAX_ATTEMPTS: u8 = 8;

/// The sketch is kept by the owner of this value, since a group's members store theirs differently.
#[derive(Debug, Default)]
pub(super) struct Scoreboard {
    epoch: Option<u8>,
    /// The sketch covers the cache up to here.
    cursor: u64,
    /// An eACK has confirmed the sketch up to here.
    verified: u64,
    /// The packet before the cursor, which a new epoch may name after it has left the cache.
    last: Option<u32>,
    /// In order of position.
    pending: Vec<PendingRepair>,
    /// Further losses are left to the sender.
    max_pending: u16,
    pub(super) losses: u64,
    pub(super) repairs: u64,
}

/// An eACK as it is being answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct EackContext<'a> {
    pub(super) now: Instant,
    pub(super) epoch: u8,
    pub(super) eack: &'a Eack<'a>,
    /// The sequence number of the verdict that will follow.
    pub(super) verdict: u16,
}

#[derive(Debug)]
struct PendingRepair {
    position: u64,
    id: u32,
    attempts: u8,
    sent: Option<Sent>,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    at: Instant,
    /// The verdict that followed it.
    verdict: u16,
    second_copy_due: bool,
}

impl Scoreboard {
    pub(super) fn new(max_pending: u16) -> Self {
        Self {
            max_pending,
            ..Self::default()
        }
    }

    /// The first position that the receiver has not reported on.
    pub(super) fn cursor(&self) -> u64 {
        self.cursor
    }

    /// The packet before `position`, if the receiver has reported on exactly that much.
    pub(super) fn packet_before(&self, position: u64) -> Option<u32> {
        (self.cursor == position).then_some(self.last)?
    }

    /// The cache need keep nothing before this position.
    pub(super) fn first_needed(&self) -> u64 {
        self.pending
            .first()
            .map_or(self.verified, |p| p.position.min(self.verified))
    }

    /// Optimistic eviction (Packrat, section 6.1): assumes that packets about to leave the cache
    /// were received. If not, the next eACK corrects the sketch, where the paper resets it.
    pub(super) fn assume_received_before(
        &mut self,
        position: u64,
        sketch: &mut PackedSketch,
        cache: &Cache,
    ) {
        self.advance(position, cache, |ids| sketch.insert_batch(ids));
        self.forget_before(position);
    }

    /// The same for a packet that the cache, though empty, has no room for.
    pub(super) fn assume_uncached_received(&mut self, id: u32, sketch: &mut PackedSketch) {
        sketch.insert_batch(&[id]);
        self.last = Some(id);
    }

    /// Brings the sketch up to the eACK's last packet. Fails if a new epoch has no known start.
    pub(super) fn follow(
        &mut self,
        epoch: u8,
        eack: &Eack<'_>,
        sketch: &mut Sketch,
        cache: &Cache,
    ) -> bool {
        if !self.is_in_epoch(epoch) && !self.begin_epoch(epoch, eack.anchor, sketch, cache) {
            return false;
        }
        if self.last != Some(eack.last)
            && let Some(position) = cache.find(eack.last, self.cursor)
        {
            self.advance(position + 1, cache, |ids| sketch.insert_batch(ids));
        }
        true
    }

    /// Moves the cursor past `last`, and past what a shared cache has evicted, without a sketch.
    pub(super) fn skip_to(&mut self, last: u32, cache: &Cache) {
        let oldest = cache.positions().start;
        let named = cache.find_before(last, u64::MAX).map_or(0, |at| at + 1);
        self.cursor = self.cursor.max(oldest).max(named);
        self.forget_before(oldest);
    }

    pub(super) fn is_in_epoch(&self, epoch: u8) -> bool {
        self.epoch == Some(epoch)
    }

    /// Starts an epoch at `position`, which follows the packet named `anchor`.
    pub(super) fn restart(&mut self, epoch: u8, position: u64, anchor: Option<u32>) {
        self.pending.clear();
        (self.cursor, self.verified, self.last) = (position, position, anchor);
        self.epoch = Some(epoch);
    }

    /// Decodes the eACK against `sketch`, which covers the cache up to the cursor, and corrects it.
    pub(super) fn settle(
        &mut self,
        eack: &Eack<'_>,
        sketch: &mut Sketch,
        cache: &mut Cache,
        decoder: &mut Decoder,
        cost: &mut RequestCost,
    ) -> Result<Outcome, Rejected> {
        if matches!(sketch, Sketch::PowerSums(_)) {
            cost.sketch(cache.len());
        }
        if !decoder.reconcile(sketch, eack.sketch, || cache.all_ids())? {
            cost.fail_to_decode();
            return Ok(Outcome::NeedMore);
        }
        let Difference { missing, extra } = &decoder.difference;
        let searches = missing.len() + extra.len() + eack.queries.len();
        cost.search(searches, cache.len());
        self.correct(&decoder.difference, eack.forgo, sketch, cache);
        self.verified = self.cursor;
        Ok(Outcome::Decoded)
    }

    /// Sends the due repairs and then `tail`, as far as the budget allows, and returns their
    /// number.
    pub(super) fn repair_due(
        &mut self,
        context: EackContext<'_>,
        tail: Range<u64>,
        cache: &Cache,
        budget: &mut RepairBudget,
        buffer: &mut Vec<u8>,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> u8 {
        self.pending
            .retain(|pending| !is_mtu_probe(cache, pending.position));
        let mut count = 0_u64;
        let mut repair = |position| {
            let sent = budget.spend_on(|| cache.copy(position, buffer));
            if sent {
                send(buffer, cache.ecn(position));
                count += 1;
            }
            sent
        };
        self.for_each_due(context, &mut repair);
        for position in tail {
            repair(position);
        }
        self.repairs += count;
        count.try_into().unwrap_or(u8::MAX)
    }

    /// Appends, for each of the eACK's queries, how many packets of its gap will be repaired.
    pub(super) fn answer(&self, eack: &Eack<'_>, cache: &Cache, answers: &mut Vec<u8>) {
        let queries = eack.queries.iter().copied().map(Query::from_bytes);
        answers.extend(queries.map(|query| self.pending_in(query, cache)));
    }

    /// Frees the memory of completed repairs.
    pub(super) fn shrink(&mut self) {
        self.pending.shrink_to_fit();
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.pending.capacity() * size_of::<PendingRepair>()
    }

    /// Calls `repair` with each position that is due, until it returns false.
    fn for_each_due(&mut self, context: EackContext<'_>, mut repair: impl FnMut(u64) -> bool) {
        let EackContext {
            now, eack, verdict, ..
        } = context;
        let due_before = self.cursor.saturating_sub(eack.grace.into());
        let sent_now = |second_copy_due| Sent {
            at: now,
            verdict,
            second_copy_due,
        };
        let failed = |sent: &Sent| {
            eack.echo.wrapping_sub(sent.verdict).cast_signed() >= 0 || sent.at + eack.timeout <= now
        };
        self.pending.retain(|pending| {
            pending.attempts < MAX_ATTEMPTS || !pending.sent.as_ref().is_some_and(failed)
        });
        for pending in self
            .pending
            .iter_mut()
            .take_while(|p| p.position < due_before)
        {
            match &mut pending.sent {
                Some(sent) if !failed(sent) => {
                    // Separating the two copies in time makes one burst of loss less likely to take
                    // both.
                    if sent.second_copy_due && repair(pending.position) {
                        *sent = sent_now(false);
                    }
                }
                _ if repair(pending.position) => {
                    pending.attempts += 1;
                    pending.sent = Some(sent_now(eack.twice));
                }
                _ => return,
            }
        }
    }

    fn pending_in(&self, query: Query, cache: &Cache) -> u8 {
        let Some(end) = cache.find_before(query.after, self.cursor) else {
            return 0;
        };
        let before = |position| self.pending.partition_point(|p| p.position < position);
        (before(end) - before(end.saturating_sub(query.span.into()))) as u8
    }

    /// The proxy only listens, so the receiver names the packet after which the epoch starts.
    fn begin_epoch(
        &mut self,
        epoch: u8,
        anchor: Option<u32>,
        sketch: &mut Sketch,
        cache: &Cache,
    ) -> bool {
        let start = match anchor {
            Some(_) if anchor == self.last => Some(self.cursor),
            Some(anchor) => cache.find(anchor, 0).map(|position| position + 1),
            None => None,
        };
        match start {
            Some(start) => {
                sketch.clear();
                self.restart(epoch, start, anchor);
            }
            // The first epoch's anchor may have passed before the session did: all since then counts.
            None if self.epoch.is_none() && epoch == 0 => self.epoch = Some(epoch),
            None => return false,
        }
        true
    }

    fn forget_before(&mut self, position: u64) {
        self.verified = self.verified.max(position);
        let gone = self.pending.partition_point(|p| p.position < position);
        self.pending.drain(..gone);
    }

    fn advance(&mut self, position: u64, cache: &Cache, mut insert: impl FnMut(&[u32])) {
        for run in cache.ids(self.cursor..position) {
            if let Some(&last) = run.last() {
                insert(run);
                self.last = Some(last);
            }
        }
        self.cursor = self.cursor.max(position);
    }

    fn correct(
        &mut self,
        difference: &Difference,
        forgo: bool,
        sketch: &mut Sketch,
        cache: &Cache,
    ) {
        for &id in &difference.extra {
            if let Some(index) = self.pending.iter().position(|p| p.id == id) {
                self.pending.remove(index);
            } else if cache.find(id, self.cursor).is_some() {
                // It overtook `last`, and joins the sketch when the cursor reaches it.
                continue;
            }
            sketch.insert(id);
        }
        for &id in &difference.missing {
            sketch.remove(id);
            self.losses += 1;
            let position = cache.find(id, self.verified).filter(|&at| at < self.cursor);
            if !forgo && let Some(position) = position {
                self.queue_repair(position, id);
            }
        }
    }

    /// A packet is queued only once, so the list is never longer than the cache.
    fn queue_repair(&mut self, position: u64, id: u32) {
        let place = self.pending.binary_search_by_key(&position, |p| p.position);
        if let (Err(index), true) = (place, self.pending.len() < self.max_pending.into()) {
            let pending = PendingRepair {
                position,
                id,
                attempts: 0,
                sent: None,
            };
            self.pending.insert(index, pending);
        }
    }
}
