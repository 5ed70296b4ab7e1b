//! The outer connection and the tunnels on it. Once a tunnel is open, both ends do the same.

mod bundle;
mod order;
mod queue;
mod receive;
mod send;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::bundle::Bundler;
use self::order::Resequencer;
use self::queue::Queue;
use self::receive::OuterMark;
use self::send::Offer;
use super::options::CONTROLLER;
use super::payload::Payload;
use super::stats::Meter;
use super::terms::Terms;
use super::wire::{self, CapsuleReader, Content};
use super::{Report, Stats};
use crate::connection::{Code, Held, Lease, Quic, Quiche, RawQuiche, Tally};
use crate::{Codepoint, Error, Head, Route};

/// A queue holds what the outer connection sends in this time: more than the round trip of most
/// paths, which is what a loss-based sender needs to keep a link full.
const QUEUE_TIME: Duration = Duration::from_millis(300);
/// A queue's limit while the rate is low or unknown: room for a slow start's bursts.
const MIN_QUEUE: usize = 256 << 10;
/// What a connection's tunnels may queue and hold in all.
const MAX_BUFFERED: u64 = 16 << 20;
/// Once an endpoint's connections buffer this much, each falls back to [`MIN_QUEUE`].
const MAX_BUFFERED_BY_ENDPOINT: u64 = 256 << 20;

pub(super) struct Link {
    pub(super) quic: Quiche,
    /// By the ID of their request's stream.
    tunnels: BTreeMap<u64, Tunnel>,
    lanes: BTreeMap<u64, Lane>,
    /// Tunnels with something queued, and the one that sent last.
    backlogged: BTreeSet<u64>,
    served: u64,
    /// Lanes with part of a capsule yet to write.
    unfinished: BTreeSet<u64>,
    /// Reports and repairs, which go before anything queued.
    urgent: VecDeque<Offer>,
    /// Datagrams that quiche has, from `first_serial` on, until their fate is known.
    offers: VecDeque<Option<Offer>>,
    first_serial: u64,
    /// Datagrams that came before their tunnel was open.
    early: VecDeque<(Instant, u64, Content)>,
    news: VecDeque<(u64, News)>,
    bundler: Bundler,
    outer_mark: OuterMark,
    /// When to look again at what is being held back.
    resume: Option<Instant>,
    buffered: Lease,
    meter: Meter,
}

/// What happened on a request's stream, or in its tunnel.
pub(super) enum News {
    Head(Head),
    Payload(Payload),
    /// From the other end, of what it sends.
    Report(Report),
    /// The same, of what this end sends.
    OwnReport(Report),
    Ended,
}

struct Tunnel {
    /// How it sends. It receives whatever comes.
    terms: Terms,
    /// Its streams, the next to carry a capsule first.
    lanes: VecDeque<u64>,
    queue: Queue,
    next_number: u16,
    order: Resequencer,
    last_used: Instant,
}

/// A request's stream, from its head until it ends.
#[derive(Default)]
struct Lane {
    tunnel: u64,
    reader: CapsuleReader,
    unwritten: Bytes,
    repair_limit: u8,
}

impl Link {
    /// `buffered` counts the queues of all the endpoint's connections.
    pub(super) fn new(mut raw: RawQuiche, route: Route, buffered: &Tally) -> Self {
        raw.track_datagrams();
        Self {
            quic: Quiche::new(raw, route, CONTROLLER, Held::new(buffered)),
            tunnels: BTreeMap::new(),
            lanes: BTreeMap::new(),
            backlogged: BTreeSet::new(),
            served: 0,
            unfinished: BTreeSet::new(),
            urgent: VecDeque::new(),
            offers: VecDeque::new(),
            first_serial: 0,
            early: VecDeque::new(),
            news: VecDeque::new(),
            bundler: Bundler::default(),
            outer_mark: OuterMark::None,
            resume: None,
            buffered: Lease::new(Held::new(buffered)),
            meter: Meter::new(),
        }
    }

    /// Whether the peer takes extended CONNECT, once its settings have come.
    pub(super) fn peer_is_proxy(&self) -> Option<bool> {
        let http = self.quic.http.as_ref()?;
        http.peer_settings_raw()?;
        Some(http.extended_connect_enabled_by_peer())
    }

    /// The largest payload that a datagram of this stream carries, if the peer takes any.
    pub(super) fn payload_limit(&self, stream: u64) -> Option<usize> {
        let (http, raw) = (self.quic.http.as_ref()?, &self.quic.raw);
        let frame = raw
            .dgram_max_writable_len()
            .filter(|_| http.dgram_enabled_by_peer(raw))?;
        Some(frame.saturating_sub(wire::datagram_overhead(stream)))
    }

    /// Starts to read capsules from `stream`, for the tunnel on the stream `tunnel`.
    pub(super) fn listen(&mut self, stream: u64, tunnel: u64) {
        self.lanes.entry(stream).or_default().tunnel = tunnel;
    }

    /// Opens a tunnel on a stream that is listened to, or changes its terms.
    pub(super) fn open(&mut self, now: Instant, stream: u64, terms: Terms) {
        let tunnel = self.tunnels.entry(stream).or_insert_with(|| Tunnel {
            terms,
            lanes: [stream].into(),
            queue: Queue::default(),
            next_number: 0,
            order: Resequencer::default(),
            last_used: now,
        });
        tunnel.terms = terms;
        let early = self.early.drain(..);
        let (own, others): (VecDeque<_>, _) = early.partition(|&(_, id, _)| id == stream);
        self.early = others;
        for (.., content) in own {
            self.handle_content(now, stream, content);
        }
    }

    /// Spreads a tunnel's capsules over one more stream.
    pub(super) fn widen(&mut self, tunnel: u64, stream: u64) {
        self.listen(stream, tunnel);
        if let Some(tunnel) = self.tunnels.get_mut(&tunnel) {
            tunnel.lanes.push_back(stream);
        }
    }

    /// Sets how often this end repairs, and asks the same of the other.
    pub(super) fn ask_for_repairs(&mut self, stream: u64, limit: u8) {
        if let Some(lane) = self.lanes.get_mut(&stream) {
            lane.repair_limit = limit;
            lane.unwritten = wire::limit_capsule(limit).into();
            self.unfinished.insert(stream);
        }
    }

    /// Drops a request and its tunnel, with all its streams.
    pub(super) fn close(&mut self, stream: u64, code: Code) {
        if let Some(tunnel) = self.tunnels.remove(&stream) {
            self.account(tunnel.queue.size() + tunnel.order.size(), 0);
        }
        self.backlogged.remove(&stream);
        self.early.retain(|&(_, early, _)| early != stream);
        self.lanes.retain(|&id, lane| {
            if lane.tunnel == stream {
                self.quic.reset(id, code);
            }
            lane.tunnel != stream
        });
    }

    /// Forgets a request that was answered in full.
    pub(super) fn dismiss(&mut self, stream: u64) {
        self.lanes.remove(&stream);
        self.early.retain(|&(_, early, _)| early != stream);
        self.quic.stop_reading(stream, Code::NoError);
    }

    /// Queues a payload, or drops it as a router would.
    pub(super) fn send(&mut self, now: Instant, stream: u64, ecn: Codepoint, payload: &[u8]) {
        let (datagram_limit, rate) = (self.payload_limit(stream), self.rate());
        let crowded = self.is_crowded();
        let Some(tunnel) = self.tunnels.get_mut(&stream) else {
            return;
        };
        tunnel.last_used = now;
        let limit = datagram_limit.filter(|_| !tunnel.terms.stream);
        let room = MIN_QUEUE.max((rate * QUEUE_TIME.as_secs_f64()) as usize);
        if payload.len() > limit.unwrap_or(wire::MAX_PAYLOAD) {
            self.meter.counts.oversized += 1;
        } else if crowded || tunnel.queue.size() >= room {
            self.meter.counts.overflowed += 1;
        } else {
            tunnel.queue.push(now, Payload::copy(ecn, payload));
            self.backlogged.insert(stream);
            self.account(0, queue::charge(payload));
        }
    }

    pub(super) fn poll_news(&mut self) -> Option<(u64, News)> {
        self.news.pop_front()
    }

    pub(super) fn last_used(&self, stream: u64) -> Option<Instant> {
        Some(self.tunnels.get(&stream)?.last_used)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let held = self
            .tunnels
            .values()
            .filter_map(|tunnel| tunnel.order.deadline());
        held.chain(self.resume)
            .chain(self.quic.poll_timeout())
            .min()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.quic.handle_timeout(now);
        let due = |(&stream, tunnel): (&u64, &Tunnel)| {
            (tunnel.order.deadline()? <= now).then_some(stream)
        };
        while let Some(stream) = self.tunnels.iter().find_map(due) {
            self.release(now, stream);
        }
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            ecn: crate::EcnStats::of(self.quic.ecn_stats()),
            ..self.meter.stats(self.quic.rtt())
        }
    }

    /// Starts HTTP/3 once the handshake is done, and says whether it runs.
    fn start_http(&mut self) -> Result<bool, Error> {
        let is_server = self.quic.raw.is_server();
        (self.quic).start_http_with(|config| config.enable_extended_connect(is_server))
    }

    /// Bytes a second that the outer connection may send.
    fn rate(&self) -> f64 {
        let controller = self.quic.controller();
        controller
            .and_then(|controller| controller.pacing_rate())
            .unwrap_or(0.0)
    }

    fn is_crowded(&self) -> bool {
        let limit = match self.buffered.account().endpoint.get() {
            ..MAX_BUFFERED_BY_ENDPOINT => MAX_BUFFERED,
            _ => MIN_QUEUE as u64,
        };
        self.buffered.len() >= limit
    }

    fn account(&self, before: usize, after: usize) {
        self.buffered
            .set(self.buffered.len() + after as u64 - before as u64);
    }
}
