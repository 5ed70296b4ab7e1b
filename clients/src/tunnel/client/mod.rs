//! The tunnel client: one connection to a server, and any number of tunnels through it.

mod ip_tunnel;
mod request;

pub use ip_tunnel::Lease;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use sidekick_congestion::TunnelReport as Report;

use ipnet::IpNet;

use self::ip_tunnel::IpTunnel;
use self::request::Wanted;
use super::extensions::Extensions;
use super::ip::capsule::IpCapsule;
use super::ip::packet::MIN_MTU;
use super::options::{self, MIN_PAYLOAD, Options};
use super::outer::{Budgets, OuterConnection, OuterEvent};
use super::payload::Payload;
use super::stats::Stats;
use super::target::Target;
use super::template::Protocol;
use crate::connection::{Code, Error, Head, KeepAlive, Quic, SetupError, Trust, handshake};
use crate::driver::{Codepoint, Endpoint, Received, Route, Transmit, earliest};

/// Payloads kept for a tunnel that cannot be asked for yet: a first flight or two.
const MAX_UNSENT: usize = 32;

/// A connection to a tunnel server. Drive it through [`Endpoint`], with buffers of
/// [`MAX_PACKET`](super::MAX_PACKET) bytes, and then take its [events](Self::poll_event).
pub struct Client {
    pub(super) outer: OuterConnection,
    pub(super) options: Options,
    verifies: bool,
    /// Tunnels that wait for the handshake or for a free stream.
    unrequested: VecDeque<(Handle, Wanted, Vec<Payload>)>,
    /// The others, by their stream.
    requested: BTreeMap<u64, (Handle, Wanted)>,
    /// Those of them that carry IP.
    ip_tunnels: BTreeMap<u64, IpTunnel>,
    /// ICMP errors for packets that were not sent.
    errors: VecDeque<(Handle, Bytes)>,
    streams: BTreeMap<Handle, u64>,
    /// Further streams of a group that have no answer yet, and the first of each.
    joining: BTreeMap<u64, u64>,

    next_handle: u64,
    started: Instant,
    ready: Option<Instant>,
    keep_alive: KeepAlive,
    /// When a payload last came, for the keep-alive. The ACK of a PING does not count.
    last_payload: Instant,
}

/// Names one of a [`Client`]'s tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(u64);

/// What happened to a tunnel.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The server agreed to it.
    Opened,
    /// The target sent this. In an IP tunnel it is a packet, which may be an ICMP error.
    Payload(Bytes),
    /// The server measured its sending, for the target's use.
    Report(Report),
    /// This end measured its own.
    OwnReport(Report),
    /// It was refused, or has ended.
    Closed(Error),
    /// An IP tunnel may now send from these prefixes, and no others.
    Addresses(Vec<IpNet>),
}

impl Client {
    /// Starts the handshake.
    pub fn connect(
        now: Instant,
        route: Route,
        trust: &Trust,
        options: Options,
    ) -> Result<Self, SetupError> {
        let tls = trust.context().map_err(SetupError::stack)?;
        let mut config = options::config(tls, options.packet_size)?;
        config.enable_ecn(options.ecn);
        let raw = handshake::start(&options.host, route, &mut config)?;
        Ok(Self {
            outer: OuterConnection::new(raw, route, &Budgets::default()),
            options,
            verifies: trust.verifies(),
            unrequested: VecDeque::new(),
            requested: BTreeMap::new(),
            ip_tunnels: BTreeMap::new(),
            errors: VecDeque::new(),
            streams: BTreeMap::new(),
            joining: BTreeMap::new(),

            next_handle: 0,
            started: now,
            ready: None,
            keep_alive: KeepAlive::new(now),
            last_payload: now,
        })
    }

    /// Asks for a tunnel. Payloads may be sent at once, and leave together with the request.
    pub fn open(&mut self, target: Target) -> Handle {
        self.request(Wanted::Udp(target))
    }

    /// Asks for a tunnel whose payloads are IP packets. They pass once [`Event::Addresses`] has come.
    pub fn open_ip(&mut self, lease: &Lease) -> Handle {
        self.request(Wanted::Ip(lease.clone()))
    }

    /// The largest packet that an IP tunnel takes now. It follows the path, and is at least 1,280.
    pub fn mtu(&self, tunnel: Handle) -> usize {
        let stream = self.streams.get(&tunnel);
        stream.map_or(MIN_MTU, |&stream| self.outer.mtu(stream))
    }

    /// Queues a payload. One that is too large, or finds the queue full, is dropped.
    pub fn send(&mut self, now: Instant, tunnel: Handle, payload: &[u8]) {
        self.send_marked(now, tunnel, Codepoint::NotEct, payload);
    }

    /// The same, with an ECN codepoint. It is cleared until the server has agreed to carry it.
    pub fn send_marked(&mut self, now: Instant, tunnel: Handle, ecn: Codepoint, payload: &[u8]) {
        let mut unrequested = self.unrequested.iter_mut();
        if let Some(&stream) = self.streams.get(&tunnel) {
            let Some(ip) = self.ip_tunnels.get_mut(&stream) else {
                return self.outer.send(now, stream, ecn, payload);
            };
            let error = ip.send(now, &mut self.outer, stream, payload);
            self.errors
                .extend(error.map(|error| (tunnel, error.into())));
        } else if let Some((_, Wanted::Udp(_), unsent)) =
            unrequested.find(|(known, ..)| *known == tunnel)
            && unsent.len() < MAX_UNSENT
        {
            unsent.push(Payload::copy(ecn, payload));
        }
    }

    /// Ends one tunnel.
    pub fn close_tunnel(&mut self, tunnel: Handle) {
        self.unrequested.retain(|(known, ..)| *known != tunnel);
        if let Some(stream) = self.streams.remove(&tunnel) {
            self.requested.remove(&stream);
            self.ip_tunnels.remove(&stream);
            self.joining.retain(|_, first| *first != stream);
            self.outer.close(stream, Code::NoError);
        }
    }

    /// Ends the connection. `poll_transmit` then tells the server.
    pub fn close(&mut self) {
        self.outer.quic.close(Code::NoError);
    }

    /// Whether the connection is of no more use. Each of its tunnels gets [`Event::Closed`].
    pub fn is_closed(&self) -> bool {
        self.outer.quic.is_closing() || self.outer.quic.is_over()
    }

    /// The next thing that happened.
    pub fn poll_event(&mut self, now: Instant) -> Option<(Handle, Event)> {
        let (handle, event, _) = self.poll_marked_event(now)?;
        Some((handle, event))
    }

    /// The same, with the ECN codepoint of an [`Event::Payload`].
    pub fn poll_marked_event(&mut self, now: Instant) -> Option<(Handle, Event, Codepoint)> {
        if let Some((handle, error)) = self.errors.pop_front() {
            return Some((handle, Event::Payload(error), Codepoint::NotEct));
        }
        while let Some((stream, event)) = self.outer.poll_event() {
            if let Some(event) = self.handle_outer_event(now, stream, event) {
                return Some(event);
            }
        }
        self.poll_failure()
    }

    /// Measurements so far.
    pub fn stats(&self) -> Stats {
        let mut stats = self.outer.stats();
        stats.connect_seconds = self.ready.map(|at| (at - self.started).as_secs_f64());
        stats
    }

    fn request(&mut self, wanted: Wanted) -> Handle {
        let handle = Handle(self.next_handle);
        self.next_handle += 1;
        self.unrequested.push_back((handle, wanted, Vec::new()));
        handle
    }

    fn poll_failure(&mut self) -> Option<(Handle, Event, Codepoint)> {
        let error = match self.outer.peer_is_proxy() {
            Some(false) => Error::Handshake("the server is no CONNECT-UDP proxy".into()),
            _ => handshake::failure(&mut self.outer.quic.raw, self.verifies)?,
        };
        let unrequested = self.unrequested.front().map(|&(handle, ..)| handle);
        let handle = unrequested.or(self.streams.keys().next().copied())?;
        self.close_tunnel(handle);
        Some((handle, Event::Closed(error), Codepoint::NotEct))
    }

    fn handle_outer_event(
        &mut self,
        now: Instant,
        stream: u64,
        event: OuterEvent,
    ) -> Option<(Handle, Event, Codepoint)> {
        if let Some(first) = self.joining.remove(&stream) {
            match &event {
                OuterEvent::Head(head) if head.status() == Some(200) => {
                    self.outer.add_stream(first, stream)
                }
                _ => self.outer.forget_request(stream),
            }
        }
        let &(handle, _) = self.requested.get(&stream)?;
        let event = match event {
            OuterEvent::Payload(Payload { bytes, ecn }) => {
                self.last_payload = now;
                if let Some(ip) = self.ip_tunnels.get(&stream)
                    && !ip.accepts(&bytes, self.outer.counts())
                {
                    return None;
                }
                return Some((handle, Event::Payload(bytes), ecn));
            }
            OuterEvent::Head(head) if matches!(head.status(), Some(..200)) => return None,
            OuterEvent::Head(head) => self.handle_response(now, stream, &head),
            OuterEvent::IpCapsule(capsule) => self.handle_capsule(stream, capsule)?,
            OuterEvent::Report(report) => Event::Report(report),
            OuterEvent::OwnReport(report) => Event::OwnReport(report),
            OuterEvent::Ended => Event::Closed(Error::TunnelEnded),
        };
        if let Event::Closed(_) = event {
            self.close_tunnel(handle);
        }
        Some((handle, event, Codepoint::NotEct))
    }

    /// The server's routes are only checked, since the user chooses what goes through the tunnel.
    fn handle_capsule(&mut self, stream: u64, capsule: Option<IpCapsule>) -> Option<Event> {
        let ip = self.ip_tunnels.get_mut(&stream)?;
        let cause = match capsule {
            Some(IpCapsule::Assign(assigned)) => {
                return Some(Event::Addresses(ip.assign(&assigned)));
            }
            Some(IpCapsule::Routes(_)) => return None,
            Some(IpCapsule::Request(requests)) => {
                if self
                    .outer
                    .send_capsule(stream, &ip_tunnel::refuse(&requests))
                {
                    return None;
                }
                "the server asks for addresses and does not read the answers"
            }
            None => {
                self.outer.counts().malformed += 1;
                self.outer.close(stream, Code::MessageError);
                "the server sent a malformed capsule"
            }
        };
        Some(Event::Closed(Error::Protocol(cause.into())))
    }

    fn handle_response(&mut self, now: Instant, stream: u64, head: &Head) -> Event {
        if !matches!(head.status(), Some(200..300)) {
            return Event::Closed(request::refusal(head));
        }
        let (response, limit) = (Extensions::read(head), self.outer.payload_limit(stream));
        let protocol = self.requested[&stream].1.protocol();
        let extensions = self.extensions(stream, protocol).agreed(response);
        if let Some(limit) = limit.filter(|&limit| limit < MIN_PAYLOAD)
            && extensions.needs_whole_datagrams(protocol)
            && !self.outer.quic.raw.is_searching_mtu()
        {
            return Event::Closed(Error::TunnelMtu(limit));
        }
        self.outer.open(now, stream, protocol, extensions);
        if extensions.stream && response.stream {
            self.join(stream);
        }
        Event::Opened
    }

    fn extensions(&self, stream: u64, protocol: Protocol) -> Extensions {
        Extensions::wanted(&self.options)
            .for_protocol(protocol)
            .with_datagram_support(self.outer.payload_limit(stream).is_some())
    }

    /// A group that finds too few free streams is smaller.
    fn join(&mut self, first: u64) {
        let head = request::join(&self.options, &self.requested[&first].1, first);
        for _ in 1..self.options.streams.min(Options::MAX_STREAMS) {
            if let Ok(Some(stream)) = self.outer.quic.send_request(&head, false) {
                self.outer.listen(stream, first);
                self.joining.insert(stream, first);
            }
        }
    }

    /// Extended CONNECT has to wait for the server's settings (RFC 9220, section 3).
    fn request_next(&mut self, now: Instant) -> Option<()> {
        if self.outer.peer_is_proxy() != Some(true) || self.is_closed() {
            return None;
        }
        self.ready.get_or_insert(now);
        let (_, wanted, _) = self.unrequested.front()?;
        let protocol = wanted.protocol();
        let extensions = self.extensions(0, protocol);
        let head = request::open(&self.options, wanted, extensions);
        let Ok(stream) = self.outer.quic.send_request(&head, false) else {
            self.close();
            return None;
        };
        let stream = stream?;
        let (handle, wanted, unsent) = self.unrequested.pop_front()?;
        self.streams.insert(handle, stream);
        self.outer.listen(stream, stream);
        // Sequence numbers and ECN wait for the server's response. An unagreed retransmission is harmless.
        let mut early = extensions;
        (early.in_order, early.ecn, early.coded) = (false, false, false);
        self.outer.open(now, stream, protocol, early);
        if extensions.coded {
            self.outer.expect_coding(stream);
        }
        if let Wanted::Ip(lease) = &wanted {
            self.ip_tunnels.insert(stream, IpTunnel::default());
            self.outer
                .send_capsule(stream, &lease.request().unwrap_or_default());
        }
        self.requested.insert(stream, (handle, wanted));
        if extensions.repair {
            self.outer
                .set_repair_limit(stream, self.options.repairs.min(Options::MAX_REPAIRS));
        }
        for payload in unsent {
            self.outer.send(now, stream, payload.ecn, &payload.bytes);
        }
        Some(())
    }
}

impl Endpoint for Client {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_received(now, Received::unmarked(route, payload));
    }

    fn handle_received(&mut self, now: Instant, datagram: Received) {
        let peer = datagram.route.peer;
        if let Err(error) = self.outer.handle_datagram(now, datagram) {
            log::debug!("dropped a datagram from {peer}: {error}");
        }
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        while !self.unrequested.is_empty() && self.request_next(now).is_some() {}
        self.outer.poll_transmit(now, buffer)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let ping = self.keep_alive.due(self.last_payload, &self.outer.quic);
        let ping = (!self.is_closed()).then_some(ping);
        earliest([ping, self.outer.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.outer.handle_timeout(now);
        self.keep_alive
            .ping_if_due(now, self.last_payload, &mut self.outer.quic);
    }
}
