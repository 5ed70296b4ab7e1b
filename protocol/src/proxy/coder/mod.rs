//! Coded repair at the proxy: lists what it forwards, and sends repair symbols over it.
//!
//! The endpoint chooses the rate and asks for any retransmission, so the proxy keeps nothing for a
//! packet but its place in the cache. Positions here are the cache's.

mod messages;

use std::ops::Range;
use std::time::{Duration, Instant};

use sidekick_coding::Encoder;

use super::cache::Cache;
use super::cost::RequestCost;
use super::mtu_probe::is_mtu_probe;
use super::outbox::Outbox;
use super::overhead::{RepairOverhead, SymbolBudget};
use super::repair_budget::RepairBudget;
use crate::Ecn;
use crate::wire::{Answer, CodeRate, Coding, Feedback, Run, ShortId, widen};

/// While symbols are sent, each packet is listed in this many messages, since any may be lost.
const LISTINGS: usize = 3;
/// So many unlisted packets make a Listing due at once.
const MAX_UNLISTED: u64 = 64;
/// Bounds the messages that an endpoint can ask for.
const MIN_PAUSE: Duration = Duration::from_micros(500);
/// A Feedback is valid for this many of the endpoint's timeouts, and at least `MIN_VALIDITY`.
const VALIDITY_TIMEOUTS: u32 = 4;
const MIN_VALIDITY: Duration = Duration::from_millis(500);
/// The cost of a symbol. Each packet adds as many tokens as the code rate's numerator.
const TOKENS_PER_SYMBOL: i32 = CodeRate::PACKETS as i32;
/// At a pause the proxy sends one symbol, plus those due for this many more packets.
const TAIL_PACKETS: i32 = 8;
/// Those symbols are deducted from later ones, down to this negative balance.
const MAX_DEBT: i32 = 3 * TOKENS_PER_SYMBOL;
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
    /// Packets before this position have added their tokens.
    counted: u64,
    tokens: i32,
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
    /// The codepoints of a window, followed by its symbol.
    whole: Vec<u8>,
}

/// What a coder reads and writes while it sends.
pub(super) struct SendContext<'a, F> {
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
            tokens: 0,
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
        let pending = (end - self.counted).min(TOKENS_PER_SYMBOL as u64 * 4) as i32;
        if self.tokens + pending * i32::from(self.rate.0) >= TOKENS_PER_SYMBOL
            || end - self.listed[0] >= MAX_UNLISTED
        {
            return Some(newest);
        }
        let deadlines = [self.tail_due(cache), self.listing_due(cache)];
        deadlines.into_iter().flatten().min()
    }

    /// Sends the symbols and the Listing that are due.
    pub(super) fn send_due(&mut self, cx: &mut SendContext<'_, impl FnMut(&[u8], Ecn)>) {
        let (Range { start, end }, now) = (cx.cache.positions(), cx.outbox.now);
        for position in self.counted.max(start)..end {
            self.tokens += i32::from(self.rate.0);
            if self.tokens >= TOKENS_PER_SYMBOL {
                self.send_symbol(position + 1, cx);
            }
            if position + 1 >= self.listed[0] + MAX_UNLISTED {
                self.send_listing(position + 1, None, cx);
            }
        }
        self.counted = end;
        if self.tail_due(cx.cache).is_some_and(|due| due <= now) {
            for _ in 0..=TAIL_PACKETS * i32::from(self.rate.0) / TOKENS_PER_SYMBOL {
                self.send_symbol(end, cx);
            }
        }
        if self.listing_due(cx.cache).is_some_and(|due| due <= now) {
            self.send_listing(end, None, cx);
        }
    }

    /// Applies a Feedback's settings. Returns how many more packets the endpoint has found lost.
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
            let anchor = feedback
                .anchor
                .and_then(|id| cache.find_before(id, u64::MAX));
            self.origin = anchor.map_or(cache.positions().start, |at| at + 1);
            self.skip_to(self.origin);
        }
        self.set_coding(now, feedback.coding, cap);
        feedback
            .losses
            .wrapping_sub(std::mem::replace(&mut self.losses, feedback.losses))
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
        budget: &mut RepairBudget,
        cost: &mut RequestCost,
        cx: &mut SendContext<'_, impl FnMut(&[u8], Ecn)>,
    ) -> u64 {
        let mut resent = 0;
        for run in feedback.runs.iter().copied().map(Run::from_bytes) {
            let Some(first) = self.position(run.first, cx.cache) else {
                continue;
            };
            let cached = cx.cache.positions();
            let positions = first.max(cached.start)..cached.end.min(first + u64::from(run.count));
            // A Listing is charged like a repair, which limits amplification by requests for
            // Listings.
            if run.list && budget.spend_on(|| !positions.is_empty()) {
                self.send_ids(positions.clone(), None, cx);
            }
            if !run.resend {
                continue;
            }
            for position in positions.filter(|&position| !is_mtu_probe(cx.cache, position)) {
                if !budget.spend_on(|| cx.cache.copy(position, cx.outbox.buffer)) {
                    break;
                }
                cx.outbox.send_buffer(cx.cache.ecn(position));
                resent += 1;
            }
        }
        cost.send(resent + feedback.runs.len() as u64);
        resent
    }

    /// Sends what is due, and then the Listing that answers the Feedback named by `echo`.
    pub(super) fn answer(
        &mut self,
        feedback: &Feedback<'_>,
        (echo, seen): (u16, u16),
        cx: &mut SendContext<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        self.send_due(cx);
        let cached = cx.cache.positions();
        // This tells the endpoint to stop waiting for a probe, which `serve` does not resend.
        let oldest = match self.position(feedback.needed, cx.cache) {
            Some(needed) if is_mtu_probe(cx.cache, needed) => needed + 1,
            _ => cached.start,
        };
        let answer = Answer {
            echo,
            seen,
            oldest: oldest.saturating_sub(self.origin) as u32,
            rate: self.rate,
        };
        self.send_listing(cached.end, Some(answer), cx);
    }

    /// The cache need keep nothing before this position.
    pub(super) fn first_needed(&self, feedback: &Feedback<'_>, cache: &Cache) -> u64 {
        let window = cache.positions().end.saturating_sub(self.window.into());
        let needed = self.position(feedback.needed, cache).unwrap_or_default();
        needed.min(window)
    }

    fn set_coding(&mut self, now: Instant, coding: Coding, cap: RepairOverhead) {
        self.rate = coding.rate.min(cap.max_rate());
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
        if self.rate.0 == 0 || self.covered >= end || self.tokens <= -MAX_DEBT {
            return None;
        }
        Some(cache.time_from(end - 1)? + self.pause)
    }

    /// When the oldest unlisted packet has waited long enough for a symbol to list it.
    fn listing_due(&self, cache: &Cache) -> Option<Instant> {
        Some(cache.time_from(self.listed[0])? + 2 * self.pause)
    }
}
