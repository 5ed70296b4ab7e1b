//! Numbers payloads, adds repair symbols, and sends again what those do not recover.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use sidekick_coding::Encoder;

use super::message::{self, MAX_BACK, Message, Part, Segment};
use super::rate::{Code, LossMeter};
use crate::driver::earliest;
use crate::tunnel::flow::Flow;
use crate::tunnel::payload::Payload;
use crate::tunnel::stats::Stats;

/// Allows for a timer, and for an ACK that is held back.
const MIN_WAIT: Duration = Duration::from_millis(5);
/// A flow has paused, and a receipt is late, after this part of the round trip.
const RTT_PARTS: u32 = 8;

/// A payload up to this size, whose flow has been quiet for [`MIN_WAIT`], is taken for a call's or
/// a terminal's. It is sent twice, since a symbol as long as a download's packets comes seldom.
const INTERACTIVE_SIZE: usize = 400;
/// Such copies take at most this share of the bytes, and this much in a burst.
const COPY_SHARE: f64 = 0.05;
const MAX_COPY_BYTES: f64 = 8000.0;
/// A flow may be in slow start for this many round trips of the tunnel, and for at least this long.
const STARTING_RTTS: u32 = 12;
const MIN_STARTING: Duration = Duration::from_secs(1);
/// Its packets then get a symbol within this time, if the link has room. HyStart ends a slow start
/// for good at 4 to 16 ms of delay, and on a long path the usual symbols are further apart.
const STARTING_WAIT: Duration = Duration::from_millis(8);
/// From this retransmission on each is sent twice, since the receiver's hold is running out.
const DOUBLED_FROM: u8 = 2;

/// What the sender needs to know of its connection.
#[derive(Clone, Copy)]
pub(in crate::tunnel) struct Conditions {
    pub now: Instant,
    pub rtt: Duration,
    pub loss: LossMeter,
}

#[derive(Default)]
pub(in crate::tunnel) struct Sender {
    /// The segments from `first`, the oldest that is not settled.
    sent: VecDeque<Sent>,
    first: u64,
    flows: Vec<Option<OrderedFlow>>,
    /// No symbol covers a segment before this.
    protected_from: u64,
    code: Option<Code>,
    encoder: Encoder,
    /// The symbols that may yet recover something, and the key of the next.
    symbols: VecDeque<SentSymbol>,
    next_key: u16,
    symbols_owed: f64,
    copy_bytes: f64,
    pause: Option<Pause>,
    newly_lost: Vec<u64>,
    /// Segments to send again unless they are settled first.
    timers: BTreeSet<(Instant, u64)>,
    outbox: VecDeque<Message>,
}

#[derive(Clone, Copy)]
struct OrderedFlow {
    /// The position and time of its last segment.
    last: u64,
    last_at: Instant,
    /// Until when it may be in slow start.
    starting_until: Instant,
}

/// When symbols are to follow the last segments.
#[derive(Clone, Copy)]
struct Pause {
    at: Instant,
    /// The first segment since the last such symbols.
    since: u64,
    /// A starting flow waits for them, so only another symbol puts them off.
    is_fixed: bool,
}

struct Sent {
    segment: Segment,
    at: Instant,
    /// It has arrived, or has been given up.
    is_settled: bool,
    /// Copies whose fate is not known, those that wait for a timer included.
    copies: u8,
    repairs: u8,
}

struct SentSymbol {
    first: u64,
    end: u64,
    at: Instant,
    /// It is not lost, and no loss counts on it yet.
    is_free: bool,
}

impl Sender {
    /// Takes a payload that has waited for `queued`. One over `limit` travels in two halves.
    pub fn push(
        &mut self,
        path: &Conditions,
        (mut payload, flow): (Payload, Flow),
        queued: Duration,
        limit: usize,
    ) {
        let (position, len) = (self.end(), payload.bytes.len());
        self.code = path.loss.code(path.rtt, self.sent.len(), queued);
        if self.flows.len() <= flow.queue {
            self.flows.resize(flow.queue + 1, None);
        }
        let last = self.flows[flow.queue].filter(|_| flow.is_ordered);
        let back = last.map_or(0, |flow| position - flow.last);
        let back = if back <= MAX_BACK { back } else { 0 };
        let ecn = payload.ecn;
        if len <= limit {
            self.push_segment(path, Segment::new(back, Part::Whole, ecn, payload.bytes));
        } else {
            let head = payload.bytes.split_to(len / 2);
            self.push_segment(path, Segment::new(back, Part::Head, ecn, head));
            self.push_segment(path, Segment::new(1, Part::Tail, ecn, payload.bytes));
        }
        if flow.is_ordered {
            let flow = self.flows[flow.queue].insert(OrderedFlow {
                last: position + u64::from(len > limit),
                last_at: path.now,
                starting_until: path.starting_until(last),
            });
            if let Some(pause) = &mut self.pause
                && path.now < flow.starting_until
                && queued < STARTING_WAIT
            {
                pause.at = pause.at.min(path.now + STARTING_WAIT);
                pause.is_fixed = true;
            }
        }
        self.copy_bytes = (self.copy_bytes + COPY_SHARE * len as f64).min(MAX_COPY_BYTES);
        if self.code.is_some()
            && len <= INTERACTIVE_SIZE.min(self.copy_bytes as usize)
            && last.is_some_and(|flow| path.now >= flow.last_at + MIN_WAIT)
        {
            self.copy_bytes -= len as f64;
            self.schedule(position, path.now + MIN_WAIT);
        }
    }

    pub fn poll_message(&mut self) -> Option<Message> {
        self.outbox.pop_front()
    }

    /// Call [`repair`](Self::repair) once all the fates that are known have been given.
    pub fn handle_fate(&mut self, message: &Message, is_lost: bool) {
        match *message {
            Message::Segment { position, .. } if is_lost => self.newly_lost.push(position),
            Message::Segment { position, .. } => self.settle(position),
            Message::Symbol { key, .. } if is_lost => {
                let mut newest_first = self.symbols.iter_mut().rev();
                let age = self.next_key.wrapping_sub(key).wrapping_sub(1);
                if let Some(symbol) = newest_first.nth(age.into()) {
                    symbol.is_free = false;
                }
            }
            Message::Symbol { .. } | Message::Receipt { .. } => {}
        }
    }

    pub fn handle_receipt(&mut self, first: u64, bits: &[u8]) {
        let first = message::expand(first, self.end());
        for index in 0..8 * bits.len() {
            if bits[index / 8] >> (index % 8) & 1 == 1 {
                self.settle(first + index as u64);
            }
        }
    }

    /// Schedules the lost segments, each at most `limit` times. One that a symbol should recover
    /// waits for that symbol's receipt.
    pub fn repair(&mut self, path: &Conditions, limit: u8, counts: &mut Stats) {
        for position in std::mem::take(&mut self.newly_lost) {
            let is_first_loss = self.get(position).is_none_or(|sent| sent.repairs == 0);
            let symbol_at = is_first_loss.then(|| self.claim_symbol(position)).flatten();
            let Some(sent) = self.get(position).filter(|sent| !sent.is_settled) else {
                continue;
            };
            sent.copies -= 1;
            if sent.copies > 0 {
                continue;
            }
            if sent.repairs >= limit {
                counts.lost += 1;
                self.settle(position);
                continue;
            }
            sent.repairs += 1;
            let wait = symbol_at.map(|at| at - sent.at + path.short_wait());
            if sent.repairs >= DOUBLED_FROM {
                self.schedule(position, path.now + MIN_WAIT);
            }
            self.schedule(position, path.now + wait.unwrap_or_default());
        }
        self.resend_due(path.now, counts);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timer = self.timers.first().map(|&(at, _)| at);
        earliest([timer, self.pause.map(|pause| pause.at)])
    }

    /// A flow with payloads in the queue has not paused, but waits for the outer connection.
    pub fn handle_timeout(&mut self, now: Instant, is_backlogged: bool, counts: &mut Stats) {
        self.resend_due(now, counts);
        if let Some(Pause { since, .. }) = self.pause.take_if(|pause| pause.at <= now)
            && let Some(code) = self.code
            && !is_backlogged
        {
            let segments = (self.end() - since) as usize;
            for _ in 0..code.tail.min(segments.div_ceil(2)) {
                self.push_symbol(now, code);
            }
            self.symbols_owed = 0.0;
        }
    }

    fn push_segment(&mut self, path: &Conditions, segment: Segment) {
        let position = self.end();
        self.outbox.push_back(Message::Segment {
            position,
            is_protected: self.code.is_some(),
            segment: segment.clone(),
        });
        self.sent.push_back(Sent {
            segment,
            at: path.now,
            is_settled: false,
            copies: 1,
            repairs: 0,
        });
        let Some(code) = self.code else {
            (self.protected_from, self.pause) = (position + 1, None);
            return;
        };
        let pause = self.pause.get_or_insert(Pause {
            at: path.now,
            since: position,
            is_fixed: false,
        });
        self.symbols_owed += code.rate;
        let is_symbol_due = self.symbols_owed >= 1.0;
        if is_symbol_due || !pause.is_fixed {
            (pause.at, pause.is_fixed) = (path.now + path.short_wait(), false);
        }
        if is_symbol_due {
            self.symbols_owed -= 1.0;
            self.push_symbol(path.now, code);
        }
    }

    fn push_symbol(&mut self, now: Instant, code: Code) {
        let end = self.end();
        let first = end.saturating_sub(code.window as u64);
        let first = first.max(self.first).max(self.protected_from);
        if first == end {
            return;
        }
        let key = self.next_key;
        self.next_key = key.wrapping_add(1);
        let window = self.sent.range((first - self.first) as usize..);
        let symbol = self
            .encoder
            .encode(key, window.map(|sent| sent.segment.pieces()));
        self.outbox.push_back(Message::Symbol {
            first,
            count: (end - first) as u8,
            key,
            bytes: Bytes::copy_from_slice(symbol),
        });
        self.symbols.push_back(SentSymbol {
            first,
            end,
            at: now,
            is_free: true,
        });
    }

    /// Sets aside the first free symbol that covers a lost segment, and returns when it was sent.
    fn claim_symbol(&mut self, position: u64) -> Option<Instant> {
        let after = self
            .symbols
            .partition_point(|symbol| symbol.end <= position);
        let later = self.symbols.range_mut(after..);
        let mut covering = later.take_while(|symbol| symbol.first <= position);
        let symbol = covering.find(|symbol| symbol.is_free)?;
        symbol.is_free = false;
        Some(symbol.at)
    }

    fn schedule(&mut self, position: u64, at: Instant) {
        if self.timers.insert((at, position))
            && let Some(sent) = self.get(position)
        {
            sent.copies += 1;
        }
    }

    fn resend_due(&mut self, now: Instant, counts: &mut Stats) {
        while let Some(&(at, position)) = self.timers.first()
            && at <= now
        {
            self.timers.pop_first();
            let is_protected = position >= self.protected_from;
            if let Some(sent) = self.get(position).filter(|sent| !sent.is_settled) {
                let segment = sent.segment.clone();
                counts.repaired += 1;
                self.outbox.push_back(Message::Segment {
                    position,
                    is_protected,
                    segment,
                });
            }
        }
    }

    fn settle(&mut self, position: u64) {
        if let Some(sent) = self.get(position) {
            sent.is_settled = true;
        }
        while self.sent.front().is_some_and(|sent| sent.is_settled) {
            self.sent.pop_front();
            self.first += 1;
        }
        while self
            .symbols
            .front()
            .is_some_and(|old| old.end <= self.first)
        {
            self.symbols.pop_front();
        }
    }

    fn get(&mut self, position: u64) -> Option<&mut Sent> {
        let index = position.checked_sub(self.first)?;
        self.sent.get_mut(index.try_into().ok()?)
    }

    fn end(&self) -> u64 {
        self.first + self.sent.len() as u64
    }
}

impl Conditions {
    /// A flow that has been quiet for as long as a start takes may begin another.
    fn starting_until(&self, flow: Option<OrderedFlow>) -> Instant {
        let length = (STARTING_RTTS * self.rtt).max(MIN_STARTING);
        let active = flow.filter(|flow| self.now < flow.last_at + length);
        active.map_or(self.now + length, |flow| flow.starting_until)
    }

    fn short_wait(&self) -> Duration {
        (self.rtt / RTT_PARTS).max(MIN_WAIT)
    }
}
