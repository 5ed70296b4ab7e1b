//! The state of the outer connection: its tunnels, their request streams and their buffers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use sidekick_congestion::TunnelReport as Report;
use sidekick_units::Bandwidth;

use super::ack_delay::AckDelay;
use super::queue::Queue;
use super::resequencer::Resequencer;
use crate::connection::{
    ByteCounter, Code, EcnStats, Error, Head, MemoryAccount, Quic, Quiche, RawQuiche, Reservation,
};
use crate::driver::{Route, earliest};
use crate::tunnel::coded::{self, LossMeter};
use crate::tunnel::extensions::Extensions;
use crate::tunnel::ip::capsule::IpCapsule;
use crate::tunnel::options::CONTROLLER;
use crate::tunnel::payload::Payload;
use crate::tunnel::stats::{Stats, StatsRecorder};
use crate::tunnel::template::Protocol;
use crate::tunnel::wire::{self, CapsuleReader, Content};

/// A queue's limit while the rate is low or unknown: room for a slow start's bursts.
pub(super) const MIN_QUEUE: usize = 256 << 10;
/// What a connection's tunnels may queue and hold in all.
pub(super) const MAX_BUFFERED: u64 = 16 << 20;
/// Once an endpoint's connections buffer this much, each falls back to [`MIN_QUEUE`].
const MAX_BUFFERED_BY_ENDPOINT: u64 = 256 << 20;
/// Capsules that a stream has yet to take, beyond which the peer counts as not reading them.
const MAX_UNWRITTEN: usize = 64 << 10;

/// What all of an endpoint's connections hold.
#[derive(Default)]
pub(crate) struct Budgets {
    buffered: ByteCounter,
    decoders: ByteCounter,
}

pub(crate) struct OuterConnection {
    pub quic: Quiche,
    /// By the ID of their request's stream.
    pub(super) tunnels: BTreeMap<u64, Tunnel>,
    pub(super) streams: BTreeMap<u64, RequestStream>,
    /// Tunnels with something queued, and the one that sent last.
    pub(super) backlogged: BTreeSet<u64>,
    pub(super) served: u64,
    /// Streams with part of a capsule yet to write.
    pub(super) unfinished: BTreeSet<u64>,
    /// Reports and repairs, which go before anything queued.
    pub(super) priority: VecDeque<Datagram>,
    /// Datagrams that quiche has, from `first_serial` on, until they are acknowledged or lost.
    pub(super) unacked: VecDeque<Option<Datagram>>,
    pub(super) first_serial: u64,
    /// Datagrams that came before their tunnel was open.
    pub(super) early: VecDeque<(Instant, u64, Content)>,
    pub(super) events: VecDeque<(u64, OuterEvent)>,
    pub(super) ack_delay: AckDelay,
    pub(super) outer_mark: OuterMark,
    /// When to look again at what is being held back.
    pub(super) resume: Option<Instant>,
    pub(super) buffered: Reservation,
    pub(super) decoders: MemoryAccount,
    pub(super) loss: LossMeter,
    /// Tunnels that may have recovered a segment since they last sent.
    pub(super) owing_receipts: Vec<u64>,
    /// When an oversized payload was last logged.
    pub(super) warned_at: Option<Instant>,
    pub(super) recorder: StatsRecorder,
}

/// What happened on a request's stream, or in its tunnel.
pub(crate) enum OuterEvent {
    Head(Head),
    Payload(Payload),
    /// It may come before the tunnel is open. `None` is malformed, if the tunnel carries IP.
    IpCapsule(Option<IpCapsule>),
    /// From the other end, of what it sends.
    Report(Report),
    /// The same, of what this end sends.
    OwnReport(Report),
    Ended,
}

pub(super) struct Tunnel {
    pub protocol: Protocol,
    /// It takes payloads that exceed a datagram: coding has been agreed, or may yet be.
    pub may_split: bool,
    /// How it sends. It receives whatever comes.
    pub extensions: Extensions,
    /// Its streams, the next to carry a capsule first.
    pub streams: VecDeque<u64>,
    pub queue: Queue,
    pub next_number: u16,
    pub resequencer: Resequencer,
    pub sender: coded::Sender,
    pub receiver: coded::Receiver,
    pub last_used: Instant,
}

/// A request's stream, from its head until it ends.
#[derive(Default)]
pub(super) struct RequestStream {
    pub tunnel: u64,
    pub reader: CapsuleReader,
    pub unwritten: Bytes,
    pub repair_limit: u8,
}

/// A datagram that may have to be sent again.
pub(super) struct Datagram {
    pub stream: u64,
    pub content: Content,
    pub repairs: u8,
}

/// A CE mark on its way from an outer packet to the payloads. Where that packet yields none, as
/// behind a gap in a stream, the next that does passes it on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OuterMark {
    None,
    Pending,
    /// The packet being read has given it to a payload, and gives it to its others too.
    Passed,
}

impl Tunnel {
    /// Under TECC the sender keeps the queue short by itself.
    pub fn has_aqm(&self) -> bool {
        self.protocol == Protocol::Ip || (self.extensions.coded && !self.extensions.reports)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.resequencer.deadline(),
            self.sender.poll_timeout(),
            self.receiver.poll_timeout(),
        ])
    }
}

impl Datagram {
    pub fn new(stream: u64, content: Content) -> Self {
        Self {
            stream,
            content,
            repairs: 0,
        }
    }
}

impl OuterConnection {
    pub fn new(mut raw: RawQuiche, route: Route, budgets: &Budgets) -> Self {
        let buffered = &budgets.buffered;
        raw.track_datagrams();
        Self {
            quic: Quiche::new(raw, route, CONTROLLER, MemoryAccount::new(buffered)),
            tunnels: BTreeMap::new(),
            streams: BTreeMap::new(),
            backlogged: BTreeSet::new(),
            served: 0,
            unfinished: BTreeSet::new(),
            priority: VecDeque::new(),
            unacked: VecDeque::new(),
            first_serial: 0,
            early: VecDeque::new(),
            events: VecDeque::new(),
            ack_delay: AckDelay::default(),
            outer_mark: OuterMark::None,
            resume: None,
            buffered: Reservation::new(MemoryAccount::new(buffered)),
            decoders: MemoryAccount::new(&budgets.decoders),
            loss: LossMeter::default(),
            owing_receipts: Vec::new(),
            warned_at: None,
            recorder: StatsRecorder::new(),
        }
    }

    /// The peer's SETTINGS_ENABLE_CONNECT_PROTOCOL (RFC 9220, section 3), once its SETTINGS have come.
    pub fn peer_is_proxy(&self) -> Option<bool> {
        let http = self.quic.http.as_ref()?;
        http.peer_settings_raw()?;
        Some(http.extended_connect_enabled_by_peer())
    }

    /// The largest payload that a datagram of this stream carries, if the peer takes any.
    pub fn payload_limit(&self, stream: u64) -> Option<usize> {
        let (http, raw) = (self.quic.http.as_ref()?, &self.quic.raw);
        let overhead = wire::datagram_overhead(stream);
        let limit = raw.dgram_max_writable_len()?.saturating_sub(overhead);
        http.dgram_enabled_by_peer(raw).then_some(limit)
    }

    /// Whether a payload over that limit would be dropped.
    pub fn needs_whole_datagrams(&self, stream: u64) -> bool {
        let tunnel = self.tunnels.get(&stream);
        tunnel.is_some_and(|it| it.extensions.needs_whole_datagrams(it.protocol))
    }

    /// The payload limit under coded repair, where a symbol has to fit too.
    pub(super) fn segment_limit(&self, stream: u64) -> Option<usize> {
        let limit = self.payload_limit(stream)? + wire::NUMBER_LEN;
        Some(limit.saturating_sub(coded::OVERHEAD))
    }

    /// Starts to read capsules from `stream`, for the tunnel on the stream `tunnel`.
    pub fn listen(&mut self, stream: u64, tunnel: u64) {
        self.streams.entry(stream).or_default().tunnel = tunnel;
    }

    /// Spreads a tunnel's capsules over one more stream.
    pub fn add_stream(&mut self, tunnel: u64, stream: u64) {
        self.listen(stream, tunnel);
        if let Some(tunnel) = self.tunnels.get_mut(&tunnel) {
            tunnel.streams.push_back(stream);
        }
    }

    /// Sets how often this end repairs, and asks the same of the other.
    pub fn set_repair_limit(&mut self, stream: u64, limit: u8) {
        if let Some(request) = self.streams.get_mut(&stream) {
            request.repair_limit = limit;
        }
        self.send_capsule(stream, &wire::limit_capsule(limit));
    }

    /// Returns `false` if the peer has left too many unread.
    pub fn send_capsule(&mut self, stream: u64, capsule: &[u8]) -> bool {
        match self.streams.get_mut(&stream) {
            Some(request) if request.unwritten.len() < MAX_UNWRITTEN => {
                request.unwritten = [&request.unwritten, capsule].concat().into();
                self.unfinished.insert(stream);
                true
            }
            _ => false,
        }
    }

    /// Sends a PING, which a peer that is there answers.
    pub fn ping(&mut self) {
        // It fails only without an active path, where nobody could answer.
        let _ = self.quic.raw.send_ack_eliciting();
    }

    /// The authentic packets so far, those of the handshake included.
    pub fn packets_received(&self) -> usize {
        self.quic.raw.stats().recv
    }

    pub fn counts(&mut self) -> &mut Stats {
        &mut self.recorder.counts
    }

    /// Drops a request and its tunnel, with all its streams.
    pub fn close(&mut self, stream: u64, code: Code) {
        if let Some(tunnel) = self.tunnels.remove(&stream) {
            let held = tunnel.resequencer.size() + tunnel.receiver.size();
            self.account(tunnel.queue.size() + held, 0);
        }
        self.backlogged.remove(&stream);
        self.early.retain(|&(_, early, _)| early != stream);
        self.streams.retain(|&id, request| {
            if request.tunnel == stream {
                self.quic.reset(id, code);
            }
            request.tunnel != stream
        });
    }

    /// Forgets a request that was answered in full.
    pub fn forget_request(&mut self, stream: u64) {
        self.streams.remove(&stream);
        self.early.retain(|&(_, early, _)| early != stream);
        self.quic.stop_reading(stream, Code::NoError);
    }

    pub fn poll_event(&mut self) -> Option<(u64, OuterEvent)> {
        self.events.pop_front()
    }

    pub fn last_used(&self, stream: u64) -> Option<Instant> {
        Some(self.tunnels.get(&stream)?.last_used)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers = self.tunnels.values().filter_map(Tunnel::poll_timeout);
        earliest([timers.min(), self.resume, self.quic.poll_timeout()])
    }

    pub fn stats(&self) -> Stats {
        Stats {
            ecn: EcnStats::of(self.quic.ecn_stats()),
            ..self.recorder.stats(self.quic.rtt())
        }
    }

    /// Starts HTTP/3 once the handshake is done, and says whether it runs.
    pub(super) fn start_http(&mut self) -> Result<bool, Error> {
        let is_server = self.quic.raw.is_server();
        self.quic
            .start_http_with(|config| config.enable_extended_connect(is_server))
    }

    /// The outer connection's pacing rate.
    pub(super) fn rate(&self) -> Bandwidth {
        let rate = self
            .quic
            .controller()
            .and_then(|own| own.pacing_bandwidth());
        rate.unwrap_or_default()
    }

    /// The delay of a queue on the path, if one shows.
    pub(super) fn path_queue(&self) -> Duration {
        match self.quic.controller() {
            Some(own) if own.has_queue() => self.quic.rtt().saturating_sub(self.quic.min_rtt()),
            _ => Duration::ZERO,
        }
    }

    pub(super) fn is_over_buffer_limit(&self) -> bool {
        let limit = match self.buffered.account().endpoint.get() {
            ..MAX_BUFFERED_BY_ENDPOINT => MAX_BUFFERED,
            _ => MIN_QUEUE as u64,
        };
        self.buffered.len() >= limit
    }

    pub(super) fn account(&self, before: usize, after: usize) {
        self.buffered
            .set(self.buffered.len() + after as u64 - before as u64);
    }
}
