//! Packrat at the proxy: caches what goes to the endpoint, and sends again what its eACKs lack.
//! While the endpoint sends Feedback in place of eACKs, a [`Coder`] takes the place of the sketch.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::cache_budget::Reservation;
use super::coder::{Coder, SendContext, Workspace};
use super::cost::RequestCost;
use super::manifest_sender::ManifestSender;
use super::outbox::Outbox;
use super::packed_sketch::PackedSketch;
use super::repair_budget::RepairBudget;
use super::scoreboard::{EackContext, Scoreboard};
use super::{RepairOverhead, Scratch};
use crate::wire::{Feedback, Header, Kind, Open, Outcome};
use crate::{Ecn, Rejected};

/// The repairs allowed before any packet has been forwarded.
const INITIAL_REPAIRS: u32 = 16;
/// Bounds the work for one eACK.
const MAX_PENDING_REPAIRS: u16 = 2048;
/// An idle link may be stalled and not lossy, so few packets are repeated on that evidence alone.
const MAX_TAIL_REPAIRS: u64 = 4;
/// A packet is kept for this many of the endpoint's timeouts, within the bounds below.
const RETENTION_TIMEOUTS: u32 = 12;
const MIN_RETENTION: Duration = Duration::from_millis(500);
const MAX_RETENTION: Duration = Duration::from_secs(8);

#[derive(Debug)]
pub(super) struct Repairer {
    cache: Cache,
    pub(super) scoreboard: Scoreboard,
    /// The receiver's sketch, as of its last eACK.
    sketch: PackedSketch,
    repair_budget: RepairBudget,
    manifest_sender: ManifestSender,
    /// In milliseconds, which takes less memory in each session than a `Duration`.
    retention: u16,
    overhead: RepairOverhead,
    coder: Option<Box<Coder>>,
}

impl Repairer {
    pub(super) fn new(
        now: Instant,
        open: &Open,
        reservation: Reservation,
        cap: RepairOverhead,
    ) -> Self {
        let overhead = if open.services.coding {
            cap
        } else {
            RepairOverhead::NONE
        };
        let mut coder = None;
        if let Some(coding) = open.coding
            && open.services.coding
        {
            let coder = coder.insert(Box::new(Coder::new(now)));
            coder.begin_at_once(now, coding, overhead);
        }
        Self {
            cache: Cache::new(reservation),
            scoreboard: Scoreboard::new(MAX_PENDING_REPAIRS),
            sketch: PackedSketch::new(open.eack),
            repair_budget: RepairBudget::for_repairs(INITIAL_REPAIRS),
            manifest_sender: ManifestSender::default(),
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
        if self.cache.is_duplicate(id) {
            return None;
        }
        let max = if self.is_coding() {
            RepairBudget::MAX_WHEN_CODED
        } else {
            RepairBudget::MAX
        };
        self.repair_budget.earn(1, max);
        while !self.cache.has_room_for(payload.len()) {
            let cached = self.cache.positions();
            if cached.is_empty() {
                self.scoreboard
                    .assume_uncached_received(id, &mut self.sketch);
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
            _ => self.manifest_sender.on_cached(&self.cache),
        }
    }

    /// When a manifest, a Listing or a symbol is next due.
    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.coder {
            Some(coder) if coder.is_running() => coder.deadline(&self.cache),
            _ => self.manifest_sender.deadline(&self.cache),
        }
    }

    /// Call it once the deadline has passed.
    pub(super) fn send_due(
        &mut self,
        workspace: &mut Workspace,
        mut outbox: Outbox<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        let cache = &self.cache;
        if let Some(coder) = &mut self.coder
            && coder.is_running()
        {
            return coder.send_due(&mut SendContext {
                cache,
                workspace,
                outbox,
            });
        }
        let evicted = self.scoreboard.packet_before(cache.positions().start);
        outbox.message(Kind::Manifest, 0, |out| {
            self.manifest_sender.write(cache, evicted, out)
        });
    }

    pub(super) fn coder(&self) -> Option<&Coder> {
        self.coder.as_deref()
    }

    /// Cached packets and the scoreboard's list are left out.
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
        self.scoreboard.shrink();
    }

    /// Sends the repairs, and returns the outcome and their number.
    pub(super) fn on_eack(
        &mut self,
        context: EackContext<'_>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(Outcome, u8), Rejected> {
        let EackContext { epoch, eack, .. } = context;
        if let Some(coder) = &mut self.coder {
            coder.stop();
        }
        self.set_retention(eack.timeout);
        self.manifest_sender.set_interval(eack.manifests);
        let (scoreboard, cache) = (&mut self.scoreboard, &mut self.cache);
        let cost = scratch.cost.get_or_insert_default();
        cost.search(2, cache.len());
        if !scoreboard.is_in_epoch(epoch) {
            cost.sketch(cache.len());
        }
        let outcome = self.sketch.open(&mut scratch.unpacked, |sketch| {
            if !scoreboard.follow(epoch, eack, sketch, cache) {
                return Ok(Outcome::Unanchored);
            }
            scoreboard.settle(eack, sketch, cache, &mut scratch.decoder, cost)
        })?;
        if outcome != Outcome::Decoded {
            return Ok((outcome, 0));
        }
        let tail = self.overdue_tail(context);
        let (cache, budget, buffer) = (&self.cache, &mut self.repair_budget, &mut scratch.message);
        let repairs = self
            .scoreboard
            .repair_due(context, tail, cache, budget, buffer, send);
        self.scoreboard.answer(eack, cache, &mut scratch.answers);
        self.cache.evict_before(self.scoreboard.first_needed());
        Ok((outcome, repairs))
    }

    /// Sends what a Feedback asks for, and its answer. `seen` counts the base datagrams from the
    /// endpoint, wrapping.
    pub(super) fn on_feedback(
        &mut self,
        header: Header,
        feedback: &Feedback<'_>,
        seen: u16,
        cost: &mut RequestCost,
        workspace: &mut Workspace,
        outbox: Outbox<'_, impl FnMut(&[u8], Ecn)>,
    ) -> Result<(), Rejected> {
        let now = outbox.now;
        if self.overhead == RepairOverhead::NONE {
            return Err(Rejected::Unexpected);
        }
        self.set_retention(feedback.coding.timeout);
        let coder = self.coder.get_or_insert_with(|| Box::new(Coder::new(now)));
        let cache = &self.cache;
        cost.search(1, cache.len());
        self.scoreboard.losses +=
            u64::from(coder.configure(now, header.epoch, feedback, self.overhead, cache));
        let cx = &mut SendContext {
            cache,
            workspace,
            outbox,
        };
        self.scoreboard.repairs += coder.serve(feedback, &mut self.repair_budget, cost, cx);
        coder.answer(feedback, (header.echo(), seen), cx);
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

    /// Picks the last packets of the tail, because once one arrives the rest are an ordinary gap.
    fn overdue_tail(&self, EackContext { now, eack, .. }: EackContext<'_>) -> Range<u64> {
        let overdue = match now.checked_sub(eack.timeout) {
            Some(overdue) if eack.idle && !eack.forgo => overdue,
            _ => return 0..0,
        };
        let end = self.cache.first_since(overdue);
        let start = end.saturating_sub(MAX_TAIL_REPAIRS);
        start.max(self.scoreboard.cursor())..end
    }

    fn evict_before(&mut self, position: u64) {
        if !self.is_coding() {
            self.scoreboard
                .assume_received_before(position, &mut self.sketch, &self.cache);
        }
        self.cache.evict_before(position);
    }
}
