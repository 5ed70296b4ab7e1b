//! The tunnel client: one connection to a server, and any number of tunnels through it.

mod carrier;
mod request;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;

pub(crate) use self::carrier::Carrier;
use super::link::{Link, News};
use super::options::{self, MIN_PAYLOAD};
use super::payload::Payload;
use super::terms::Terms;
use super::{Options, Report, Stats, Target};
use crate::connection::{Code, Quic, Tally};
use crate::fetch::{KeepAlive, handshake};
use crate::{Codepoint, Endpoint, Error, Head, Route, SetupError, Transmit, Trust};

/// Payloads kept for a tunnel that cannot be asked for yet: a first flight or two.
const MAX_UNSENT: usize = 32;

/// A connection to a tunnel server. Drive it through [`Endpoint`], with buffers of
/// [`MAX_PACKET`](super::MAX_PACKET) bytes, and then take its [events](Self::poll_event).
pub struct Client {
    link: Link,
    options: Options,
    verifies: bool,
    /// Tunnels that wait for the handshake or for a free stream.
    unasked: VecDeque<(Handle, Target, Vec<Payload>)>,
    /// The others, by their stream.
    asked: BTreeMap<u64, (Handle, Target)>,
    streams: BTreeMap<Handle, u64>,
    /// Further streams of a group that have no answer yet, and the first of each.
    joining: BTreeMap<u64, u64>,
    events: VecDeque<(Handle, Event, Codepoint)>,
    next_handle: u64,
    started: Instant,
    ready: Option<Instant>,
    keep_alive: KeepAlive,
    /// When a payload last came, since the answer to a ping is no sign of traffic.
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
    /// The target sent this.
    Payload(Bytes),
    /// The server measured its sending, for the target's use.
    Report(Report),
    /// This end measured its own.
    OwnReport(Report),
    /// It was refused, or has ended.
    Closed(Error),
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
            link: Link::new(raw, route, &Tally::default()),
            options,
            verifies: trust.verifies(),
            unasked: VecDeque::new(),
            asked: BTreeMap::new(),
            streams: BTreeMap::new(),
            joining: BTreeMap::new(),
            events: VecDeque::new(),
            next_handle: 0,
            started: now,
            ready: None,
            keep_alive: KeepAlive::new(now),
            last_payload: now,
        })
    }

    /// Asks for a tunnel. Payloads may be sent at once, and leave together with the request.
    pub fn open(&mut self, target: Target) -> Handle {
        let handle = Handle(self.next_handle);
        self.next_handle += 1;
        self.unasked.push_back((handle, target, Vec::new()));
        handle
    }

    /// Queues a payload. One that is too large, or finds the queue full, is dropped.
    pub fn send(&mut self, now: Instant, tunnel: Handle, payload: &[u8]) {
        self.send_marked(now, tunnel, Codepoint::NotEct, payload);
    }

    /// The same, with an ECN codepoint. It is cleared until the server has agreed to carry it.
    pub fn send_marked(&mut self, now: Instant, tunnel: Handle, ecn: Codepoint, payload: &[u8]) {
        if let Some(&stream) = self.streams.get(&tunnel) {
            self.link.send(now, stream, ecn, payload);
        } else if let Some((.., unsent)) =
            self.unasked.iter_mut().find(|(known, ..)| *known == tunnel)
            && unsent.len() < MAX_UNSENT
        {
            unsent.push(Payload::copy(ecn, payload));
        }
    }

    /// Ends one tunnel.
    pub fn close_tunnel(&mut self, tunnel: Handle) {
        self.unasked.retain(|(known, ..)| *known != tunnel);
        if let Some(stream) = self.streams.remove(&tunnel) {
            self.asked.remove(&stream);
            self.joining.retain(|_, first| *first != stream);
            self.link.close(stream, Code::NoError);
        }
    }

    /// Ends the connection. `poll_transmit` then tells the server.
    pub fn close(&mut self) {
        self.link.quic.close(Code::NoError);
    }

    /// Whether the connection is of no more use. Each of its tunnels gets [`Event::Closed`].
    pub fn is_closed(&self) -> bool {
        self.link.quic.is_closing() || self.link.quic.is_over()
    }

    /// The next thing that happened.
    pub fn poll_event(&mut self, now: Instant) -> Option<(Handle, Event)> {
        let (handle, event, _) = self.poll_marked_event(now)?;
        Some((handle, event))
    }

    /// The same, with the ECN codepoint of an [`Event::Payload`].
    pub fn poll_marked_event(&mut self, now: Instant) -> Option<(Handle, Event, Codepoint)> {
        while self.events.is_empty()
            && let Some((stream, news)) = self.link.poll_news()
        {
            if matches!(news, News::Payload(_)) {
                self.last_payload = now;
            }
            self.handle_news(now, stream, news);
        }
        self.events.pop_front().or_else(|| self.poll_failure())
    }

    /// Measurements so far.
    pub fn stats(&self) -> Stats {
        let mut stats = self.link.stats();
        stats.connect_seconds = self.ready.map(|at| (at - self.started).as_secs_f64());
        stats
    }

    fn ping_due(&self) -> Instant {
        self.keep_alive.due(self.last_payload, &self.link.quic)
    }

    fn poll_failure(&mut self) -> Option<(Handle, Event, Codepoint)> {
        let error = match self.link.peer_is_proxy() {
            Some(false) => Error::Handshake("the server is no CONNECT-UDP proxy".into()),
            _ => handshake::failure(&mut self.link.quic.raw, self.verifies)?,
        };
        let unasked = self.unasked.front().map(|&(handle, ..)| handle);
        let handle = unasked.or(self.streams.keys().next().copied())?;
        self.close_tunnel(handle);
        Some((handle, Event::Closed(error), Codepoint::NotEct))
    }

    fn handle_news(&mut self, now: Instant, stream: u64, news: News) {
        if let Some(first) = self.joining.remove(&stream) {
            return match news {
                News::Head(head) if head.status() == Some(200) => self.link.widen(first, stream),
                _ => self.link.dismiss(stream),
            };
        }
        let Some(&(handle, _)) = self.asked.get(&stream) else {
            return;
        };
        let ecn = match &news {
            News::Payload(payload) => payload.ecn,
            _ => Codepoint::NotEct,
        };
        let event = match news {
            News::Head(head) if head.status().is_some_and(|status| status < 200) => return,
            News::Head(head) => self.handle_answer(now, stream, &head),
            News::Payload(payload) => Event::Payload(payload.bytes),
            News::Report(report) => Event::Report(report),
            News::OwnReport(report) => Event::OwnReport(report),
            News::Ended => Event::Closed(Error::TunnelEnded),
        };
        if let Event::Closed(_) = event {
            self.close_tunnel(handle);
        }
        self.events.push_back((handle, event, ecn));
    }

    fn handle_answer(&mut self, now: Instant, stream: u64, head: &Head) -> Event {
        if !matches!(head.status(), Some(200..300)) {
            return Event::Closed(request::refusal(head));
        }
        let (answer, limit) = (Terms::read(head), self.link.payload_limit(stream));
        let terms = self.terms(stream).agreed(answer);
        if let Some(limit) = limit.filter(|&limit| limit < MIN_PAYLOAD && !terms.stream) {
            return Event::Closed(Error::TunnelMtu(limit));
        }
        self.link.open(now, stream, terms);
        if terms.stream && answer.stream {
            self.join(stream);
        }
        Event::Opened
    }

    fn terms(&self, stream: u64) -> Terms {
        Terms::wanted(&self.options).given_datagrams(self.link.payload_limit(stream).is_some())
    }

    /// A group that finds too few free streams is smaller.
    fn join(&mut self, first: u64) {
        let head = request::join(&self.options, &self.asked[&first].1, first);
        for _ in 1..self.options.streams.min(Options::MAX_STREAMS) {
            if let Ok(Some(stream)) = self.link.quic.send_request(&head, false) {
                self.link.listen(stream, first);
                self.joining.insert(stream, first);
            }
        }
    }

    /// Extended CONNECT has to wait for the server's settings (RFC 9220, section 3).
    fn ask(&mut self, now: Instant) -> Option<()> {
        self.link
            .peer_is_proxy()
            .filter(|&is_proxy| is_proxy && !self.is_closed())?;
        self.ready.get_or_insert(now);
        let terms = self.terms(0);
        let head = request::open(&self.options, &self.unasked.front()?.1, terms);
        let Ok(stream) = self.link.quic.send_request(&head, false) else {
            self.close();
            return None;
        };
        let stream = stream?;
        let (handle, target, unsent) = self.unasked.pop_front()?;
        self.asked.insert(stream, (handle, target));
        self.streams.insert(handle, stream);
        self.link.listen(stream, stream);
        // Numbers and marks need the server's consent. Early repairs are only duplicates at worst.
        self.link.open(
            now,
            stream,
            Terms {
                in_order: false,
                ecn: false,
                ..terms
            },
        );
        if terms.repair {
            self.link
                .ask_for_repairs(stream, self.options.repairs.min(Options::MAX_REPAIRS));
        }
        unsent
            .iter()
            .for_each(|payload| self.link.send(now, stream, payload.ecn, &payload.bytes));
        Some(())
    }
}

impl Endpoint for Client {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_marked_datagram(now, route, Codepoint::NotEct, payload);
    }

    fn handle_marked_datagram(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) {
        if let Err(error) = self.link.handle_datagram(now, route, ecn, payload) {
            log::debug!("dropped a datagram from {}: {error}", route.peer);
        }
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        while !self.unasked.is_empty() && self.ask(now).is_some() {}
        self.link.poll_transmit(now, buffer)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let ping = (!self.is_closed()).then(|| self.ping_due());
        ping.into_iter().chain(self.link.poll_timeout()).min()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.link.handle_timeout(now);
        (self.keep_alive).ping_if_due(now, self.last_payload, &mut self.link.quic);
    }
}
