//! Coded repair at the proxy: lists what it forwards, and sends repair symbols over it.
//!
//! The endpoint chooses the rate and asks for any retransmission, so the proxy keeps nothing for a
//! packet but its place in the cache. Positions here are the cache's.

mod messages;

use std::ops::Range;
use std::time::{Duration, Instant};

use sidekick_coding::Encoder;

use super::cache::Cache;
use super::credit::Credit;
use super::effort::Effort;
use super::outbox::Outbox;
use super::overhead::{RepairOverhead, SymbolBudget};
use crate::Ecn;
use crate::wire::{Answer, CodeRate, Coding, Feedback, Run, ShortId, widen};

/// While symbols are sent, each packet is listed in this many messages, since any may be lost.
const LISTINGS: usize = 3;
/// So many unlisted packets make a Listing due at once.
const MOST_UNLISTED: u64 = 64;
/// Bounds the messages that an endpoint can ask for.
const MIN_PAUSE: Duration = Duration::from_micros(500);
/// A Feedback holds for this many of the endpoint's timeouts, and at least `MIN_VALIDITY`.
const VALIDITY_TIMEOUTS: u32 = 4;
const MIN_VALIDITY: Duration = Duration::from_millis(500);
/// The cost of a symbol, in the units that a packet earns by the rate.
const SYMBOL: i32 = CodeRate::PACKETS as i32;
/// A pause gets one symbol, and those that this many more packets would have earned.
const TAIL_PACKETS: i32 = 8;
/// Those symbols are borrowed from later packets, up to this debt.
const MAX_DEBT: i32 = 3 * SYMBOL;
/// Bounds the work for each packet, which is the rate times the window.
const MAX_SYMBOLS_OVER_A_PACKET: u16 = 32;

#[derive(Debug)]
pub(super) struct Coder {
    /// The zero of the Listings' times.
    started: Instant,
    epoch: Option<u8>,
    /// The epoch's position 0.
    origin: u64,
    rate: CodeRate,
    window: u8,
    pause: Duration,
    valid_until: Instant,
    /// Packets before this have earned their share of a symbol.
    counted: u64,
    earned: i32,
    budget: SymbolBudget,
    /// The end of the last symbol's window.
    covered: u64,
    /// The end of each of the last Listings, newest first.
    listed: [u64; LISTINGS],
    key: u16,
    /// The codepoint that the flow's sender sets, which symbols bear so that a queue treats them alike.
    ecn: Ecn,
    losses: u16,
    pub(super) symbols: u64,
    pub(super) symbol_bytes: u64,
}

/// Working memory that all coders of one thread share.
#[derive(Debug, Default)]
pub(super) struct Workspace {
    encoder: Encoder,
    ids: Vec<ShortId>,
    /// A symbol behind its window's codepoints.
    whole: Vec<u8>,
}

/// What a coder reads and writes while it sends.
pub(super) struct Turn<'a, F> {
    pub(super) now: Instant,
    pub(super) cache: &'a Cache,
    pub(super) workspace: &'a mut Workspace,
    pub(super) outbox: Outbox<'a, F>,
}

impl Coder {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            started: now,
            epoch: None,
            origin: 0,
            rate: CodeRate::default(),
            window: 0,
            pause: MIN_PAUSE,
            valid_until: now,
            counted: 0,
            earned: 0,
            budget: SymbolBudget::default(),
            covered: 0,
            listed: [0; LISTINGS],
            key: 0,
            ecn: Ecn::NotEct,
            losses: 0,
            symbols: 0,
            symbol_bytes: 0,
        }
    }

    /// Whether an epoch is under way.
    pub(super) fn is_running(&self) -> bool {
        self.epoch.is_some()
    }

    pub(super) fn stop(&mut self) {
        self.epoch = None;
    }

    /// Counts a packet that has entered the cache, and returns the deadline.
    #[inline]
    pub(super) fn on_cached(
        &mut self,
        now: Instant,
        (len, ecn): (usize, Ecn),
        cap: RepairOverhead,
        cache: &Cache,
    ) -> Option<Instant> {
        if now >= self.valid_until {
            self.skip_to(cache.positions().end);
        }
        self.budget.earn(len, cap);
        if ecn != Ecn::Ce {
            self.ecn = ecn;
        }
        self.deadline(cache)
    }

    pub(super) fn deadline(&self, cache: &Cache) -> Option<Instant> {
        let end = cache.positions().end;
        let newest = cache.time_from(end.checked_sub(1)?)?;
        let pending = (end - self.counted).min(SYMBOL as u64 * 4) as i32;
        if self.earned + pending * i32::from(self.rate.0) >= SYMBOL
            || end - self.listed[0] >= MOST_UNLISTED
        {
            return Some(newest);
        }
        self.tail_due(cache)
            .into_iter()
            .chain(self.listing_due(cache))
            .min()
    }

    /// Sends the symbols and the Listing that are due.
    pub(super) fn send_due(&mut self, turn: &mut Turn<'_, impl FnMut(&[u8], Ecn)>) {
        let Range { start, end } = turn.cache.positions();
        for position in self.counted.max(start)..end {
            self.earned += i32::from(self.rate.0);
            if self.earned >= SYMBOL {
                self.send_symbol(position + 1, turn);
            }
            if position + 1 >= self.listed[0] + MOST_UNLISTED {
                self.send_listing(position + 1, None, turn);
            }
        }
        self.counted = end;
        if self.tail_due(turn.cache).is_some_and(|due| due <= turn.now) {
            for _ in 0..=TAIL_PACKETS * i32::from(self.rate.0) / SYMBOL {
                self.send_symbol(end, turn);
            }
        }
        if self
            .listing_due(turn.cache)
            .is_some_and(|due| due <= turn.now)
        {
            self.send_listing(end, None, turn);
        }
    }

    /// Takes the endpoint's wishes. Returns how many more packets it has found lost.
    pub(super) fn configure(
        &mut self,
        now: Instant,
        epoch: u8,
        feedback: &Feedback<'_>,
        cap: RepairOverhead,
        cache: &Cache,
    ) -> u16 {
        if self.epoch.replace(epoch) != Some(epoch) {
            // An anchor that has left the cache came before all that is in it.
            let anchor = (feedback.anchor).and_then(|id| cache.find_before(id, u64::MAX));
            self.origin = anchor.map_or(cache.positions().start, |at| at + 1);
            self.skip_to(self.origin);
        }
        self.set_coding(now, feedback.coding, cap);
        (feedback.losses).wrapping_sub(std::mem::replace(&mut self.losses, feedback.losses))
    }

    /// Starts epoch 0 with the session's first packet.
    pub(super) fn begin_at_once(&mut self, now: Instant, coding: Coding, cap: RepairOverhead) {
        self.epoch = Some(0);
        self.set_coding(now, coding, cap);
    }

    /// Lists and resends what a Feedback asks for, and returns how many packets it resent.
    pub(super) fn serve(
        &self,
        feedback: &Feedback<'_>,
        credit: &mut Credit,
        effort: &mut Effort,
        turn: &mut Turn<'_, impl FnMut(&[u8], Ecn)>,
    ) -> u64 {
        let mut resent = 0;
        for run in feedback.runs.iter().copied().map(Run::from_bytes) {
            let Some(first) = self.position(run.first, turn.cache) else {
                continue;
            };
            let cached = turn.cache.positions();
            let positions = first.max(cached.start)..cached.end.min(first + u64::from(run.count));
            // A Listing costs credit as a packet does, so that no request amplifies for long.
            if run.list && credit.spend_on(|| !positions.is_empty()) {
                self.send_ids(positions.clone(), None, turn);
            }
            for position in positions.filter(|_| run.resend) {
                if !credit.spend_on(|| turn.cache.copy(position, turn.outbox.buffer)) {
                    break;
                }
                turn.outbox.send_buffer(turn.cache.ecn(position));
                resent += 1;
            }
        }
        effort.send(resent + feedback.runs.len() as u64);
        resent
    }

    /// Sends what is due, and then the Listing that answers the Feedback named by `echo`.
    pub(super) fn answer(
        &mut self,
        echo: u16,
        seen: u16,
        turn: &mut Turn<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        self.send_due(turn);
        let cached = turn.cache.positions();
        let answer = Answer {
            echo,
            seen,
            oldest: cached.start.saturating_sub(self.origin) as u32,
            rate: self.rate,
        };
        self.send_listing(cached.end, Some(answer), turn);
    }

    /// The cache need keep nothing before this position.
    pub(super) fn first_needed(&self, feedback: &Feedback<'_>, cache: &Cache) -> u64 {
        let window = cache.positions().end.saturating_sub(self.window.into());
        let needed = self.position(feedback.needed, cache).unwrap_or_default();
        needed.min(window)
    }

    fn set_coding(&mut self, now: Instant, coding: Coding, cap: RepairOverhead) {
        self.rate = coding.rate.min(cap.most_rate());
        let widest = MAX_SYMBOLS_OVER_A_PACKET * CodeRate::PACKETS / u16::from(self.rate.0).max(1);
        self.window = coding.window.min(widest.try_into().unwrap_or(u8::MAX));
        self.pause = coding.pause.max(MIN_PAUSE);
        self.valid_until = now + MIN_VALIDITY.max(VALIDITY_TIMEOUTS * coding.timeout);
    }

    fn position(&self, low: u32, cache: &Cache) -> Option<u64> {
        Some(self.origin + widen(low, cache.positions().end - self.origin)?)
    }

    fn skip_to(&mut self, position: u64) {
        (self.counted, self.covered) = (position, position);
        self.listed = [position; LISTINGS];
    }

    /// When the flow counts as paused, if its last packets still need a symbol.
    fn tail_due(&self, cache: &Cache) -> Option<Instant> {
        let end = cache.positions().end;
        if self.rate.0 == 0 || self.covered >= end || self.earned <= -MAX_DEBT {
            return None;
        }
        Some(cache.time_from(end - 1)? + self.pause)
    }

    /// When the oldest unlisted packet has waited long enough for a symbol to list it.
    fn listing_due(&self, cache: &Cache) -> Option<Instant> {
        Some(cache.time_from(self.listed[0])? + 2 * self.pause)
    }
}
