//! The gaps that are kept from the sender while the proxy can fill them (Packrat, section 4.2).

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::endpoint::path::Path;
use crate::wire::{MAX_QUERIES, Manifest, Query};

/// Bounds memory and the work for one packet. Further gaps are revealed at once.
const MAX_GAPS: usize = 1024;
/// Likewise, a gap too long for a query is held only while this many packets are awaited in all.
const MAX_AWAITED: u64 = 8192;
/// A new gap is asked about in this many eACKs running, in case one or its verdict is lost.
const EAGER_ASKS: u32 = 2;

/// The identifiers of the packets before and after a gap.
pub(super) type Neighbours = (Option<u32>, u32);

/// In order of packet number.
#[derive(Debug, Default)]
pub(crate) struct Gaps {
    held: VecDeque<Gap>,
    /// How long a packet may trail its successor without being lost; zero until one has.
    reorder_window: Duration,
}

#[derive(Debug)]
struct Gap {
    /// The number of the packet that showed the gap.
    end: u64,
    /// The identifier of the packet before it.
    before: Option<u32>,
    query: Query,
    /// The numbers still missing, in order.
    open: Vec<u64>,
    noticed: Instant,
    asks: Option<Asks>,
    /// How many of them the proxy has said that it will not repair.
    unfillable: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
struct Asks {
    first: Instant,
    last: Instant,
    count: u32,
}

/// A gap as it stood when an eACK asked about it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asked {
    end: u64,
    open: usize,
}

/// How a late packet came to fill its gap.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fill {
    Reordered { noticed: Instant },
    Repaired,
}

impl Gaps {
    pub(super) fn first_open(&self) -> Option<u64> {
        self.held.front()?.open.first().copied()
    }

    pub(crate) fn is_open(&self, number: u64) -> bool {
        self.held
            .get(self.index_of(number))
            .is_some_and(|gap| gap.open.contains(&number))
    }

    /// The lowest awaited number that equals `number` modulo `modulus`.
    pub(super) fn find_congruent(&self, number: u64, modulus: u64) -> Option<u64> {
        let mut open = self.held.iter().flat_map(|gap| &gap.open).copied();
        open.find(|open| open.abs_diff(number).is_multiple_of(modulus))
    }

    /// When the oldest gap has waited long enough.
    pub(super) fn expiry(&self, path: &Path) -> Option<Instant> {
        Some(self.held.front()?.noticed + path.proxy_timeout())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// Holds a gap, unless it is past a limit. One that `needs_query` has to fit a query's span.
    pub(super) fn hold(
        &mut self,
        now: Instant,
        numbers: Range<u64>,
        (before, after): Neighbours,
        needs_query: bool,
    ) -> bool {
        let len = numbers.end - numbers.start;
        let awaited = || self.held.iter().map(Gap::len).sum::<u64>();
        let fits =
            len <= u8::MAX.into() || (!needs_query && len.saturating_add(awaited()) <= MAX_AWAITED);
        if !fits || self.held.len() == MAX_GAPS {
            return false;
        }
        let span = len.try_into().unwrap_or(u8::MAX);
        self.held.push_back(Gap {
            end: numbers.end,
            before,
            query: Query { after, span },
            open: numbers.collect(),
            noticed: now,
            asks: None,
            unfillable: None,
        });
        true
    }

    /// Takes a late packet. Returns `None` if no held gap lacked it.
    pub(super) fn fill(&mut self, now: Instant, number: u64, path: &Path) -> Option<Fill> {
        let index = self.index_of(number);
        let gap = self.held.get_mut(index)?;
        gap.open.remove(gap.open.binary_search(&number).ok()?);
        // No repair can come back in half the round trip.
        let fill = if gap
            .asks
            .is_some_and(|asks| now >= asks.first + path.near_rtt() / 2)
        {
            self.reorder_window -= self.reorder_window / 64;
            Fill::Repaired
        } else {
            let lag = now.saturating_duration_since(gap.noticed);
            self.reorder_window = self.reorder_window.max(lag + lag / 4).min(path.pto());
            Fill::Reordered {
                noticed: gap.noticed,
            }
        };
        if gap.open.len() <= gap.unfillable.unwrap_or(0) {
            self.held.remove(index);
        }
        Some(fill)
    }

    /// When the first gap that no eACK has asked about passes the reordering window.
    pub(super) fn next_loss_time(&self) -> Option<Instant> {
        let newest_first = self.held.iter().rev();
        let unasked = newest_first.take_while(|gap| gap.asks.is_none()).last()?;
        Some(unasked.noticed + self.reorder_window)
    }

    /// The first missing number that may still be mere reordering.
    pub(super) fn first_maybe_reordered(&self, now: Instant) -> Option<u64> {
        let newest_first = self.held.iter().rev();
        let recent = newest_first.take_while(|gap| !gap.is_lost(now, self.reorder_window));
        recent.last()?.open.first().copied()
    }

    /// Whether a gap that was asked about by `time` is still open.
    pub(super) fn is_waiting_since(&self, time: Instant) -> bool {
        let asks = self.held.front().and_then(|gap| gap.asks);
        asks.is_some_and(|asks| asks.first <= time)
    }

    /// Picks the gaps for an eACK to ask about: new ones, and those whose answer is lost or old.
    pub(super) fn ask(&mut self, now: Instant, path: &Path) -> (Vec<Asked>, Vec<[u8; 5]>) {
        let due = |gap: &&mut Gap| match (gap.asks, gap.unfillable) {
            (None, _) => gap.is_lost(now, self.reorder_window),
            (Some(asks), None) => asks.count < EAGER_ASKS || now >= asks.last + path.pto(),
            (Some(asks), Some(_)) => now >= asks.last + 2 * path.pto(),
        };
        let ask = |gap: &mut Gap| {
            let (first, count) = gap.asks.map_or((now, 0), |asks| (asks.first, asks.count));
            gap.asks = Some(Asks {
                first,
                last: now,
                count: count + 1,
            });
            let (end, open) = (gap.end, gap.open.len());
            (Asked { end, open }, gap.query.bytes())
        };
        let gaps = self.held.iter_mut().filter(due);
        gaps.take(MAX_QUERIES).map(ask).unzip()
    }

    /// Records that the proxy will repair `pending` packets of a gap. If that reveals the gap,
    /// returns when it was first held.
    pub(super) fn on_answer(&mut self, asked: Asked, pending: u8) -> Option<Instant> {
        let found = self.held.binary_search_by_key(&asked.end, |gap| gap.end);
        let index = found.ok()?;
        let unfillable = asked.open.saturating_sub(pending.into());
        self.held[index].unfillable = Some(unfillable);
        if self.held[index].open.len() > unfillable {
            return None;
        }
        Some(self.held.remove(index)?.noticed)
    }

    /// Reveals the gaps that arose before the proxy, and gives `revealed` the time when each was
    /// first held. A manifest follows its packets closely, so only the newest gaps can be in it.
    pub(super) fn on_manifest(
        &mut self,
        manifest: Manifest<'_>,
        mut revealed: impl FnMut(Instant),
    ) {
        let mut index = self.held.len().saturating_sub(Manifest::MAX_PACKETS / 2);
        while let Some(gap) = self.held.get(index) {
            let was_there = |before| manifest.has_in_a_row(before, gap.query.after);
            if gap.before.is_some_and(was_there) {
                revealed(gap.noticed);
                self.held.remove(index);
            } else {
                index += 1;
            }
        }
    }

    /// Puts the questions that are still unanswered into the next eACKs again.
    pub(super) fn ask_again(&mut self) {
        for asks in self.held.iter_mut().filter_map(|gap| gap.asks.as_mut()) {
            asks.count = 0;
        }
    }

    /// Reveals the gaps that have waited too long, and says how many.
    pub(super) fn expire(&mut self, now: Instant, path: &Path) -> u64 {
        let count = self
            .held
            .partition_point(|gap| gap.noticed + path.proxy_timeout() <= now);
        self.held.drain(..count).count() as u64
    }

    /// Reveals the gaps below packet `number`, and says how many.
    pub(super) fn reveal_below(&mut self, number: u64) -> u64 {
        self.held.drain(..self.index_of(number)).count() as u64
    }

    /// Says how many there were.
    pub(super) fn reveal_all(&mut self) -> u64 {
        self.held.drain(..).count() as u64
    }

    fn index_of(&self, number: u64) -> usize {
        self.held.partition_point(|gap| gap.end <= number)
    }
}

impl Gap {
    fn len(&self) -> u64 {
        self.open.len() as u64
    }

    fn is_lost(&self, now: Instant, reorder_window: Duration) -> bool {
        self.asks.is_some() || now >= self.noticed + reorder_window
    }
}
