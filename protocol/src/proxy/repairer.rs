//! Packrat at the proxy: caches what goes to the endpoint, and sends again what its eACKs lack.
//! While the endpoint sends Feedback in place of eACKs, a [`Coder`] takes the place of the sketch.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::budget::Lease;
use super::cache::Cache;
use super::coder::{Coder, Turn, Workspace};
use super::credit::Credit;
use super::effort::Effort;
use super::ledger::{Exchange, Ledger};
use super::lister::Lister;
use super::outbox::Outbox;
use super::stored::Stored;
use super::{RepairOverhead, Scratch};
use crate::wire::{Feedback, Kind, Open, Outcome};
use crate::{Ecn, Rejected};

/// Repairs allowed before any credit is earned.
const INITIAL_REPAIRS: u32 = 16;
/// Bounds the work for one eACK.
const MAX_OWED: u16 = 2048;
/// An idle link may be stalled and not lossy, so few packets are repeated on that evidence alone.
const MAX_TAIL_REPAIRS: u64 = 4;
/// A packet is kept for this many of the endpoint's timeouts, within the bounds below.
const RETENTION_TIMEOUTS: u32 = 12;
const MIN_RETENTION: Duration = Duration::from_millis(500);
const MAX_RETENTION: Duration = Duration::from_secs(8);

#[derive(Debug)]
pub(super) struct Repairer {
    cache: Cache,
    pub(super) ledger: Ledger,
    /// The receiver's, as far as the ledger knows.
    sketch: Stored,
    credit: Credit,
    lister: Lister,
    /// In milliseconds, since a session has few bytes to spare.
    retention: u16,
    overhead: RepairOverhead,
    coder: Option<Box<Coder>>,
}

/// A Feedback as it is being answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct CodedExchange<'a> {
    pub(super) now: Instant,
    pub(super) epoch: u8,
    pub(super) feedback: &'a Feedback<'a>,
    pub(super) echo: u16,
    /// Base datagrams seen from the endpoint, wrapping.
    pub(super) seen: u16,
}

impl Repairer {
    pub(super) fn new(now: Instant, open: &Open, lease: Lease, cap: RepairOverhead) -> Self {
        let overhead = if open.services.coding {
            cap
        } else {
            RepairOverhead::NONE
        };
        let coder = open.coding.filter(|_| open.services.coding).map(|coding| {
            let mut coder = Box::new(Coder::new(now));
            coder.begin_at_once(now, coding, overhead);
            coder
        });
        Self {
            cache: Cache::new(lease),
            ledger: Ledger::new(MAX_OWED),
            sketch: Stored::new(open.eack),
            credit: Credit::for_repairs(INITIAL_REPAIRS),
            lister: Lister::default(),
            retention: (MAX_RETENTION / 4).as_millis() as u16,
            overhead,
            coder,
        }
    }

    /// Returns when a message is due, if this packet makes one so.
    #[inline]
    pub(super) fn on_forwarded(
        &mut self,
        now: Instant,
        id: u32,
        payload: &[u8],
        ecn: Ecn,
    ) -> Option<Instant> {
        if self.cache.is_repeat(id) {
            return None;
        }
        let most = if self.is_coding() {
            Credit::MOST_WHEN_CODED
        } else {
            Credit::MOST
        };
        self.credit.earn(1, most);
        while !self.cache.has_room_for(payload.len()) {
            let cached = self.cache.positions();
            if cached.is_empty() {
                self.ledger.write_off_uncached(id, &mut self.sketch);
                return None;
            }
            // Evicting an eighth at a time lets the sketch take them as one batch.
            self.evict_before(cached.start + (cached.end - cached.start).div_ceil(8));
        }
        self.cache.push(now, id, payload, ecn);
        match &mut self.coder {
            Some(coder) if coder.is_running() => {
                coder.on_cached(now, (payload.len(), ecn), self.overhead, &self.cache)
            }
            _ => self.lister.on_cached(&self.cache),
        }
    }

    /// When a manifest, a Listing or a symbol is next due.
    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.coder {
            Some(coder) if coder.is_running() => coder.deadline(&self.cache),
            _ => self.lister.deadline(&self.cache),
        }
    }

    /// Call it once the deadline has passed.
    pub(super) fn send_due(
        &mut self,
        now: Instant,
        workspace: &mut Workspace,
        mut outbox: Outbox<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        let cache = &self.cache;
        if let Some(coder) = &mut self.coder
            && coder.is_running()
        {
            return coder.send_due(&mut Turn {
                now,
                cache,
                workspace,
                outbox,
            });
        }
        let evicted = self.ledger.packet_before(cache.positions().start);
        outbox.message(Kind::Manifest, 0, |out| {
            self.lister.write(cache, evicted, out)
        });
    }

    pub(super) fn coder(&self) -> Option<&Coder> {
        self.coder.as_deref()
    }

    /// Cached packets and the ledger's list are left out.
    pub(super) fn heap_bytes(&self) -> usize {
        self.sketch.heap_bytes() + self.coder().map_or(0, size_of_val)
    }

    pub(super) fn holds_memory(&self) -> bool {
        self.cache.holds_memory()
    }

    /// Evicts what is too old to be of use, and returns unused memory.
    pub(super) fn tidy(&mut self, now: Instant) {
        if let Some(oldest) = now.checked_sub(Duration::from_millis(self.retention.into())) {
            self.evict_before(self.cache.first_since(oldest));
        }
        self.cache.shrink();
        self.ledger.shrink();
    }

    /// Sends the repairs, and returns the outcome and their number.
    pub(super) fn on_eack(
        &mut self,
        exchange: Exchange<'_>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(Outcome, u8), Rejected> {
        let Exchange { epoch, eack, .. } = exchange;
        if let Some(coder) = &mut self.coder {
            coder.stop();
        }
        self.set_retention(eack.timeout);
        self.lister.set_interval(eack.manifests);
        let (ledger, cache) = (&mut self.ledger, &mut self.cache);
        let effort = scratch.effort.get_or_insert_default();
        effort.search(2, cache.len());
        if !ledger.is_in_epoch(epoch) {
            effort.sketch(cache.len());
        }
        let outcome = self.sketch.open(&mut scratch.workbench, |sketch| {
            if !ledger.follow(epoch, eack, sketch, cache) {
                return Ok(Outcome::Unanchored);
            }
            ledger.settle(eack, sketch, cache, &mut scratch.decoder, effort)
        })?;
        if outcome != Outcome::Decoded {
            return Ok((outcome, 0));
        }
        let tail = self.overdue_tail(exchange);
        let (cache, credit) = (&self.cache, &mut self.credit);
        let repairs =
            (self.ledger).repair_due(exchange, tail, cache, credit, &mut scratch.message, send);
        self.ledger.answer(eack, cache, &mut scratch.answers);
        self.cache.evict_before(self.ledger.first_needed());
        Ok((outcome, repairs))
    }

    /// Sends what a Feedback asks for, and its answer.
    pub(super) fn on_feedback(
        &mut self,
        exchange: CodedExchange<'_>,
        effort: &mut Effort,
        workspace: &mut Workspace,
        outbox: Outbox<'_, impl FnMut(&[u8], Ecn)>,
    ) -> Result<(), Rejected> {
        let CodedExchange { now, feedback, .. } = exchange;
        if self.overhead == RepairOverhead::NONE {
            return Err(Rejected::Unexpected);
        }
        self.set_retention(feedback.coding.timeout);
        let coder = (self.coder).get_or_insert_with(|| Box::new(Coder::new(now)));
        let cache = &self.cache;
        effort.search(1, cache.len());
        self.ledger.losses +=
            u64::from(coder.configure(now, exchange.epoch, feedback, self.overhead, cache));
        let turn = &mut Turn {
            now,
            cache,
            workspace,
            outbox,
        };
        self.ledger.repairs += coder.serve(feedback, &mut self.credit, effort, turn);
        coder.answer(exchange.echo, exchange.seen, turn);
        let needed = coder.first_needed(feedback, cache);
        self.cache.evict_before(needed);
        Ok(())
    }

    fn is_coding(&self) -> bool {
        self.coder().is_some_and(Coder::is_running)
    }

    fn set_retention(&mut self, timeout: Duration) {
        let retention = (timeout * RETENTION_TIMEOUTS).clamp(MIN_RETENTION, MAX_RETENTION);
        self.retention = retention.as_millis() as u16;
    }

    /// The last of the tail go first: once one arrives, the rest are an ordinary gap.
    fn overdue_tail(&self, Exchange { now, eack, .. }: Exchange<'_>) -> Range<u64> {
        let overdue = now.checked_sub(eack.timeout);
        let Some(overdue) = overdue.filter(|_| eack.idle && !eack.forgo) else {
            return 0..0;
        };
        let end = self.cache.first_since(overdue);
        let start = end.saturating_sub(MAX_TAIL_REPAIRS);
        start.max(self.ledger.cursor())..end
    }

    fn evict_before(&mut self, position: u64) {
        if !self.is_coding() {
            (self.ledger).write_off_before(position, &mut self.sketch, &self.cache);
        }
        self.cache.evict_before(position);
    }
}
