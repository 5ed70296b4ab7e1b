//! What one receiver has of the packets in a cache, and which repairs it is owed.
//!
//! The paper's sketch holds all that was forwarded, so each eACK must name every packet still
//! missing. Here the sketch is corrected after each decode to equal the receiver's, so the next
//! eACK names only what has changed, however long the near round trip is.

use std::ops::Range;
use std::time::Instant;

use sidekick_quack::Difference;

use super::cache::Cache;
use super::credit::Credit;
use super::effort::Effort;
use super::stored::Stored;
use crate::sketch::{Decoder, Sketch};
use crate::wire::{Eack, Outcome, Query};
use crate::{Ecn, Rejected};

/// A packet that is lost this often is left to the sender.
const MAX_ATTEMPTS: u8 = 8;

/// Its owner keeps the sketch, since a group's members store theirs in another form.
#[derive(Debug)]
pub(super) struct Ledger {
    epoch: Option<u8>,
    /// The sketch covers the cache up to here.
    cursor: u64,
    /// An eACK has confirmed the sketch up to here.
    verified: u64,
    /// The packet before the cursor, which a new epoch may name after it has left the cache.
    last: Option<u32>,
    /// In order of position.
    owed: Vec<Owed>,
    /// Further losses are left to the sender.
    most_owed: u16,
    pub(super) losses: u64,
    pub(super) repairs: u64,
}

/// An eACK as it is being answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Exchange<'a> {
    pub(super) now: Instant,
    pub(super) epoch: u8,
    pub(super) eack: &'a Eack<'a>,
    /// The sequence number of the verdict that will follow.
    pub(super) verdict: u16,
}

#[derive(Debug)]
struct Owed {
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

impl Ledger {
    pub(super) fn new(most_owed: u16) -> Self {
        Self {
            epoch: None,
            cursor: 0,
            verified: 0,
            last: None,
            owed: Vec::new(),
            most_owed,
            losses: 0,
            repairs: 0,
        }
    }

    /// The first position that the receiver has not reported on.
    pub(super) fn cursor(&self) -> u64 {
        self.cursor
    }

    /// The packet before `position`, if the receiver has reported on exactly that much.
    pub(super) fn packet_before(&self, position: u64) -> Option<u32> {
        self.last.filter(|_| self.cursor == position)
    }

    /// The cache need keep nothing before this position.
    pub(super) fn first_needed(&self) -> u64 {
        self.owed
            .first()
            .map_or(self.verified, |owed| owed.position.min(self.verified))
    }

    /// Optimistic eviction: takes what is about to leave the cache as received. If it was not, the
    /// next eACK shows that and the sketch is corrected, where the paper resets.
    pub(super) fn write_off_before(&mut self, position: u64, sketch: &mut Stored, cache: &Cache) {
        self.advance(position, cache, |ids| sketch.insert_batch(ids));
        self.forget_before(position);
    }

    /// The same for a packet that the cache, though empty, has no room for.
    pub(super) fn write_off_uncached(&mut self, id: u32, sketch: &mut Stored) {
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
        self.owed.clear();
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
        effort: &mut Effort,
    ) -> Result<Outcome, Rejected> {
        if matches!(sketch, Sketch::PowerSums(_)) {
            effort.sketch(cache.len());
        }
        if !decoder.reconcile(sketch, eack.sketch, || cache.all_ids())? {
            effort.fail_to_decode();
            return Ok(Outcome::NeedMore);
        }
        let Difference { missing, extra } = &decoder.difference;
        let searches = missing.len() + extra.len() + eack.queries.len();
        effort.search(searches, cache.len());
        self.correct(&decoder.difference, eack.forgo, sketch, cache);
        self.verified = self.cursor;
        Ok(Outcome::Decoded)
    }

    /// Sends what is due and then `tail`, as far as the credit goes, and says how many that was.
    pub(super) fn repair_due(
        &mut self,
        exchange: Exchange<'_>,
        tail: Range<u64>,
        cache: &Cache,
        credit: &mut Credit,
        buffer: &mut Vec<u8>,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> u8 {
        let mut count = 0_u64;
        let mut repair = |position| {
            let sent = credit.spend_on(|| cache.copy(position, buffer));
            if sent {
                send(buffer, cache.ecn(position));
                count += 1;
            }
            sent
        };
        self.for_each_due(exchange, &mut repair);
        for position in tail {
            repair(position);
        }
        self.repairs += count;
        count.try_into().unwrap_or(u8::MAX)
    }

    /// Appends, for each of the eACK's queries, how many of its gap are owed.
    pub(super) fn answer(&self, eack: &Eack<'_>, cache: &Cache, answers: &mut Vec<u8>) {
        let queries = eack.queries.iter().copied().map(Query::from_bytes);
        answers.extend(queries.map(|query| self.owed_in(query, cache)));
    }

    /// Hands back the memory of repairs that are settled.
    pub(super) fn shrink(&mut self) {
        self.owed.shrink_to_fit();
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.owed.capacity() * size_of::<Owed>()
    }

    /// Calls `repair` with each position that is due, until it returns false.
    fn for_each_due(&mut self, exchange: Exchange<'_>, mut repair: impl FnMut(u64) -> bool) {
        let Exchange {
            now, eack, verdict, ..
        } = exchange;
        let ripe = self.cursor.saturating_sub(eack.grace.into());
        let failed = |sent: &Sent| {
            eack.echo.wrapping_sub(sent.verdict).cast_signed() >= 0 || sent.at + eack.timeout <= now
        };
        self.owed
            .retain(|owed| owed.attempts < MAX_ATTEMPTS || !owed.sent.as_ref().is_some_and(failed));
        for owed in self.owed.iter_mut().take_while(|owed| owed.position < ripe) {
            match &mut owed.sent {
                Some(sent) if !failed(sent) => {
                    // Apart in time, the two copies are less likely to meet the same burst.
                    if sent.second_copy_due && repair(owed.position) {
                        *sent = Sent {
                            at: now,
                            verdict,
                            second_copy_due: false,
                        };
                    }
                }
                _ if repair(owed.position) => {
                    owed.attempts += 1;
                    owed.sent = Some(Sent {
                        at: now,
                        verdict,
                        second_copy_due: eack.twice,
                    });
                }
                _ => return,
            }
        }
    }

    fn owed_in(&self, query: Query, cache: &Cache) -> u8 {
        let Some(end) = cache.find_before(query.after, self.cursor) else {
            return 0;
        };
        let before = |position| self.owed.partition_point(|owed| owed.position < position);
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
        let gone = self.owed.partition_point(|owed| owed.position < position);
        self.owed.drain(..gone);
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
            if let Some(index) = self.owed.iter().position(|owed| owed.id == id) {
                self.owed.remove(index);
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
            if let Some(position) = position.filter(|_| !forgo) {
                self.owe(position, id);
            }
        }
    }

    /// A packet is owed only once, so the list is never longer than the cache.
    fn owe(&mut self, position: u64, id: u32) {
        let place = (self.owed).binary_search_by_key(&position, |owed| owed.position);
        if let (Err(index), true) = (place, self.owed.len() < self.most_owed.into()) {
            let owed = Owed {
                position,
                id,
                attempts: 0,
                sent: None,
            };
            self.owed.insert(index, owed);
        }
    }
}
