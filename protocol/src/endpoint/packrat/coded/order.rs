//! Matches the datagrams that arrive with the proxy's Listings, to find which positions are missing.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use sidekick_coding::{Decoder, MAX_PACKET_SIZE};

use crate::Ecn;
use crate::wire::{Codepoints, ShortId};

/// Datagrams kept until they are listed. With more, the oldest is taken for lost.
const MAX_UNLISTED: usize = 1024;
/// An outage of a second at 50 Mbit/s. Past this, the epoch starts again.
const MAX_MISSING: u64 = 4096;

#[derive(Debug, Default)]
pub(crate) struct Order {
    /// The end of the furthest Listing.
    end: u64,
    unlisted: VecDeque<Arrival>,
    /// So many of those, from the oldest, came before a datagram that has been listed.
    overtaken: usize,
    spare: Vec<Vec<u8>>,
    /// In order of position.
    pub(crate) missing: VecDeque<Missing>,
    /// The highest packet number that is known to have passed the proxy before `end`.
    highest: Option<u64>,
    /// Whether the last datagram joined `unlisted`.
    last_is_unlisted: bool,
}

#[derive(Debug)]
struct Arrival {
    id: ShortId,
    at: Instant,
    number: Option<u64>,
    payload: Vec<u8>,
}

/// A position whose packet has not arrived, or is not known to have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Missing {
    pub(crate) position: u64,
    pub(crate) state: State,
    pub(crate) since: Instant,
    /// The Feedback that last asked for it, while that is unanswered.
    pub(crate) asked_in: Option<u16>,
    pub(crate) asks: u8,
    /// As it passed the proxy. Every symbol that covers it says so.
    ecn: Ecn,
    /// The highest packet number at the positions before it.
    highest_before: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Listed(ShortId),
    /// Its Listings were lost, and so were most packets around it.
    LikelyLost,
    /// Its Listings were lost, but most packets around it arrived.
    LikelyHere,
}

/// What a Listing showed for the first time.
#[derive(Debug, Default)]
pub(crate) struct ListingOutcome {
    pub(crate) delivered: u64,
    /// Lost among positions that no Listing has named.
    pub(crate) lost_unlisted: u64,
    pub(crate) missing: Vec<(u64, ShortId)>,
}

/// Too many packets are missing to repair.
#[derive(Debug)]
pub(crate) struct TooMuchMissing;

impl Order {
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    /// The first position that may still be asked for.
    pub(crate) fn first_needed(&self) -> u64 {
        self.missing.front().map_or(self.end, |gap| gap.position)
    }

    /// No repair will bring a packet up to this number.
    pub(crate) fn settled(&self) -> Option<u64> {
        self.missing
            .front()
            .map_or(self.highest, |first| first.highest_before)
    }

    /// Takes a datagram, and returns the position's record if it was missing.
    pub(crate) fn on_datagram(
        &mut self,
        now: Instant,
        id: ShortId,
        payload: &[u8],
        decoder: &mut Decoder,
    ) -> Option<Missing> {
        let listed = State::Listed(id);
        let index = self.missing.iter().position(|gap| gap.state == listed);
        let filled = index.and_then(|index| self.missing.remove(index));
        self.last_is_unlisted = filled.is_none();
        if let Some(filled) = filled {
            decoder.add_packet(filled.position, payload);
            return Some(filled);
        }
        if self.unlisted.len() == MAX_UNLISTED {
            self.remove_unlisted(0);
        }
        let mut copy = self.spare.pop().unwrap_or_default();
        copy.clear();
        // One byte too many keeps an overlong datagram overlong, as the encoder saw it.
        copy.extend_from_slice(&payload[..payload.len().min(MAX_PACKET_SIZE + 1)]);
        self.unlisted.push_back(Arrival {
            id,
            at: now,
            number: None,
            payload: copy,
        });
        None
    }

    /// Whether the last datagram was one that had been missing.
    pub(crate) fn was_missing(&self) -> bool {
        !self.last_is_unlisted
    }

    /// Gives the packet number of the last datagram.
    pub(crate) fn on_number(&mut self, number: u64) {
        match self.unlisted.back_mut() {
            Some(arrival) if self.last_is_unlisted => arrival.number = Some(number),
            _ => self.on_passed(Some(number)),
        }
    }

    /// Notes that the proxy has listed all that it ever will of the packets up to `number`.
    pub(crate) fn on_passed(&mut self, number: Option<u64>) {
        self.highest = self.highest.max(number);
    }

    pub(crate) fn on_listing(
        &mut self,
        now: Instant,
        first: u64,
        ids: &[ShortId],
        decoder: &mut Decoder,
        listed: &mut ListingOutcome,
    ) -> Result<(), TooMuchMissing> {
        let skipped = self.end..first.max(self.end);
        if (self.missing.len() + ids.len()) as u64 + (skipped.end - skipped.start) > MAX_MISSING {
            return Err(TooMuchMissing);
        }
        (listed.delivered, listed.lost_unlisted) = (0, 0);
        listed.missing.clear();
        if !skipped.is_empty() {
            self.skip(now, skipped, ids, listed);
        }
        for (position, &id) in (first..).zip(ids) {
            if position < self.end {
                self.relist(position, id, decoder);
            } else if self.claim(position, id, decoder) {
                listed.delivered += 1;
            } else {
                self.push_missing(now, position, State::Listed(id));
                listed.missing.push((position, id));
            }
        }
        self.end = self.end.max(first + ids.len() as u64);
        Ok(())
    }

    /// Names a position that no Listing has, and says whether its packet is missing.
    pub(crate) fn relist(&mut self, position: u64, id: ShortId, decoder: &mut Decoder) -> bool {
        let Some(index) = self.index_of(position) else {
            return false;
        };
        if let State::Listed(listed) = self.missing[index].state {
            return listed == id;
        }
        let is_here = self.claim(position, id, decoder);
        if is_here {
            self.missing.remove(index);
        } else {
            self.missing[index].state = State::Listed(id);
        }
        !is_here
    }

    /// Notes the codepoints of the packets that are missing in a symbol's `window`.
    pub(crate) fn on_codepoints(&mut self, window: Range<u64>, codepoints: Codepoints<'_>) {
        let before = |position| self.missing.partition_point(|gap| gap.position < position);
        let covered = before(window.start)..before(window.end);
        for gap in self.missing.range_mut(covered) {
            gap.ecn = codepoints.get((gap.position - window.start) as usize);
        }
    }

    /// The codepoint of the packet at `position`, if it is missing.
    pub(crate) fn ecn(&self, position: u64) -> Option<Ecn> {
        Some(self.missing[self.index_of(position)?].ecn)
    }

    /// When the packet at `position` was found to be missing, if it is.
    pub(crate) fn missing_since(&self, position: u64) -> Option<Instant> {
        Some(self.missing[self.index_of(position)?].since)
    }

    /// Leaves the packet at `position` to the sender.
    pub(crate) fn abandon(&mut self, position: u64) {
        if let Some(index) = self.index_of(position) {
            self.missing.remove(index);
        }
    }

    fn index_of(&self, position: u64) -> Option<usize> {
        let position_of = |gap: &Missing| gap.position;
        self.missing
            .binary_search_by_key(&position, position_of)
            .ok()
    }

    /// Drops duplicates, strays and packets that the capture missed, which no Listing will name.
    pub(crate) fn forget_unlisted_before(&mut self, time: Instant) {
        while self.unlisted.front().is_some_and(|first| first.at < time) {
            self.remove_unlisted(0);
        }
    }

    /// Records positions whose Listings were lost. `next` are the identifiers that follow them.
    fn skip(
        &mut self,
        now: Instant,
        positions: Range<u64>,
        next: &[ShortId],
        listed: &mut ListingOutcome,
    ) {
        let count = positions.end - positions.start;
        let fresh = self.unlisted.iter().skip(self.overtaken);
        let arrived = fresh.take_while(|arrival| !next.contains(&arrival.id));
        listed.delivered = count.min(arrived.count() as u64);
        listed.lost_unlisted = count - listed.delivered;
        let state = if listed.lost_unlisted > listed.delivered {
            State::LikelyLost
        } else {
            State::LikelyHere
        };
        for position in positions {
            self.push_missing(now, position, state);
        }
        self.overtaken = (self.overtaken + listed.delivered as usize).min(self.unlisted.len());
    }

    fn push_missing(&mut self, now: Instant, position: u64, state: State) {
        self.missing.push_back(Missing {
            position,
            state,
            since: now,
            asked_in: None,
            asks: 0,
            ecn: Ecn::NotEct,
            highest_before: self.highest,
        });
    }

    /// Gives a position to the datagram named `id`, if it has arrived.
    fn claim(&mut self, position: u64, id: ShortId, decoder: &mut Decoder) -> bool {
        let Some(index) = self.unlisted.iter().position(|arrival| arrival.id == id) else {
            return false;
        };
        decoder.add_packet(position, &self.unlisted[index].payload);
        self.on_passed(self.unlisted[index].number);
        self.overtaken = self.overtaken.max(index + 1);
        self.remove_unlisted(index);
        true
    }

    fn remove_unlisted(&mut self, index: usize) {
        self.overtaken -= usize::from(index < self.overtaken);
        let arrival = self.unlisted.remove(index);
        self.spare.extend(arrival.map(|arrival| arrival.payload));
    }
}
