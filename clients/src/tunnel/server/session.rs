//! One client's connection, and each of its requests from head to end.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::proxy::AnyProxy;
use super::request::{ConnectRequest, Refusal};
use super::{TunnelId, request};
use crate::connection::{Code, Error, Head, Key, ListenerSession, Quic};
use crate::driver::{Transmit, earliest};
use crate::http::Response;
use crate::tunnel::extensions::Extensions;
use crate::tunnel::options::MIN_PAYLOAD;
use crate::tunnel::outer::{OuterConnection, OuterEvent};
use crate::tunnel::target::Target;

/// Tunnels at once on a connection. Below the limit on streams, so that one more gets an answer.
const MAX_TUNNELS: usize = 64;

/// A connection is closed at this stream ID, which bounds the state that quiche keeps for reset streams.
const LAST_STREAM: u64 = 4 * 20_000;

/// A tunnel that carries nothing for this long is closed. RFC 9298, section 3.1 asks for two minutes
/// or more.
const TUNNEL_IDLE_TIMEOUT: Duration = Duration::from_secs(180);

/// A connection with no tunnel for this long is closed, so that one without a token holds no place.
const CONNECTION_IDLE_TIMEOUT: Duration = Duration::from_secs(20);

/// How long a request may wait for its name to resolve, or for flow control credit for its response.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);

/// How often those times are checked.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Session {
    pub outer: OuterConnection,
    /// Requests that have no response yet, with their arrival times.
    pending: BTreeMap<u64, (Instant, Pending)>,
    /// Streams of tunnels that have, or are about to get, a socket.
    tunnels: Vec<u64>,
    last_tunnel: Instant,
    next_sweep: Instant,
}

#[derive(Clone, Copy)]
enum Pending {
    Resolving(u16, Extensions),
    Accepted(Extensions),
    Joining(u64),
    Refused(Refusal),
}

impl Session {
    pub fn new(now: Instant, outer: OuterConnection) -> Self {
        Self {
            outer,
            pending: BTreeMap::new(),
            tunnels: Vec::new(),
            last_tunnel: now,
            next_sweep: now + SWEEP_INTERVAL,
        }
    }

    pub fn streams(&self) -> impl Iterator<Item = u64> {
        self.tunnels.iter().copied()
    }

    pub fn advance(&mut self, now: Instant, proxy: &mut AnyProxy, connection: Key) {
        if self.next_sweep <= now {
            self.sweep(now, proxy, connection);
        }
        loop {
            self.respond_to_pending(now, proxy, connection);
            let Some((stream, event)) = self.outer.poll_event() else {
                return;
            };
            let id = TunnelId { connection, stream };
            match event {
                OuterEvent::Head(head) => self.handle_head(now, proxy, id, &head),
                OuterEvent::Payload(payload) => {
                    proxy.network.send_marked(id, payload.ecn, &payload.bytes)
                }
                // A request that ends with its head, as a GET does, still gets its error response.
                OuterEvent::Ended if self.tunnels.contains(&stream) => {
                    self.end(proxy, id, Code::NoError)
                }
                OuterEvent::Ended | OuterEvent::Report(_) | OuterEvent::OwnReport(_) => {}
            }
        }
    }

    pub fn handle_resolved(&mut self, proxy: &mut AnyProxy, id: TunnelId, addresses: &[IpAddr]) {
        if let Some((_, pending)) = self.pending.get_mut(&id.stream)
            && let Pending::Resolving(port, extensions) = *pending
        {
            let connected = proxy.connect(id, addresses, port);
            *pending = connected.map_or_else(Pending::Refused, |()| Pending::Accepted(extensions));
        }
    }

    pub fn end(&mut self, proxy: &mut AnyProxy, id: TunnelId, code: Code) {
        proxy.network.disconnect(id);
        self.tunnels.retain(|&stream| stream != id.stream);
        self.pending.remove(&id.stream);
        self.outer.close(id.stream, code);
    }

    fn handle_head(&mut self, now: Instant, proxy: &mut AnyProxy, id: TunnelId, head: &Head) {
        if id.stream >= LAST_STREAM {
            return self.close(Code::ExcessiveLoad);
        }
        if self.tunnels.contains(&id.stream) || self.pending.contains_key(&id.stream) {
            return self.end(proxy, id, Code::MessageError);
        }
        let pending = request::parse(head, &proxy.token).and_then(|parsed| match parsed {
            ConnectRequest::Open(target) => self.start(proxy, id, &target, Extensions::read(head)),
            ConnectRequest::Join(first) if self.outer.last_used(first).is_some() => {
                Ok(Pending::Joining(first))
            }
            ConnectRequest::Join(_) => Err(Refusal::BadTarget),
        });
        self.pending
            .insert(id.stream, (now, pending.unwrap_or_else(Pending::Refused)));
    }

    fn start(
        &mut self,
        proxy: &mut AnyProxy,
        id: TunnelId,
        target: &Target,
        extensions: Extensions,
    ) -> Result<Pending, Refusal> {
        if self.tunnels.len() >= MAX_TUNNELS {
            return Err(Refusal::TooMany);
        }
        self.tunnels.push(id.stream);
        let Some(address) = target.address() else {
            let started = proxy.network.resolve(id, target.host());
            started.map_err(|_| Refusal::Busy)?;
            return Ok(Pending::Resolving(target.port(), extensions));
        };
        proxy.connect(id, &[address], target.port())?;
        Ok(Pending::Accepted(extensions))
    }

    /// Responses wait for the client's SETTINGS_H3_DATAGRAM (RFC 9297, section 2.1.1).
    fn respond_to_pending(&mut self, now: Instant, proxy: &mut AnyProxy, connection: Key) {
        if self.pending.is_empty() || self.outer.peer_is_proxy().is_none() {
            return;
        }
        for (stream, (since, pending)) in std::mem::take(&mut self.pending) {
            let id = TunnelId { connection, stream };
            match self.respond(now, proxy, id, pending) {
                Ok(true) => {}
                Ok(false) => drop(self.pending.insert(stream, (since, pending))),
                Err(_) => self.end(proxy, id, Code::RequestCancelled),
            }
        }
    }

    /// Returns whether the response was sent.
    fn respond(
        &mut self,
        now: Instant,
        proxy: &mut AnyProxy,
        id: TunnelId,
        pending: Pending,
    ) -> Result<bool, Error> {
        let (stream, limit) = (id.stream, self.outer.payload_limit(id.stream));
        let mut accept = |extensions: Extensions| {
            let mut head = Response::new(200).head;
            extensions.write(&mut head);
            self.outer.quic.send_response(stream, &head, false)
        };
        match pending {
            Pending::Accepted(extensions)
                if !extensions.stream && limit.is_some_and(|limit| limit < MIN_PAYLOAD) =>
            {
                return self.respond(now, proxy, id, Pending::Refused(Refusal::SmallPackets));
            }
            Pending::Accepted(extensions) => {
                let mut extensions = extensions.with_datagram_support(limit.is_some());
                extensions.ecn &= proxy.ecn;
                if !accept(extensions)? {
                    return Ok(false);
                }
                self.outer.open(now, stream, extensions);
                self.last_tunnel = now;
            }
            Pending::Joining(first) if accept(Extensions::default())? => {
                self.outer.add_stream(first, stream)
            }
            Pending::Refused(refusal) => {
                let head = refusal.head();
                if !self.outer.quic.send_response(stream, &head, true)? {
                    return Ok(false);
                }
                log::info!("refused {}: {refusal:?}", self.outer.quic.route().peer);
                self.outer.forget_request(stream);
                self.end(proxy, id, Code::NoError);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn sweep(&mut self, now: Instant, proxy: &mut AnyProxy, connection: Key) {
        self.next_sweep = now + SWEEP_INTERVAL;
        let mut stale = Vec::new();
        for (&stream, (since, pending)) in &mut self.pending {
            match pending {
                _ if now < *since + RESPONSE_TIMEOUT => {}
                Pending::Resolving(..) => {
                    (*since, *pending) = (now, Pending::Refused(Refusal::DnsTimeout))
                }
                _ => stale.push(stream),
            }
        }
        let is_idle = |&stream: &u64| {
            let last_used = self.outer.last_used(stream);
            last_used.is_some_and(|at| now >= at + TUNNEL_IDLE_TIMEOUT)
        };
        stale.extend(self.streams().filter(is_idle));
        for stream in stale {
            self.end(proxy, TunnelId { connection, stream }, Code::NoError);
        }
        if !self.tunnels.is_empty() {
            self.last_tunnel = now;
        } else if now >= self.last_tunnel + CONNECTION_IDLE_TIMEOUT {
            self.close(Code::NoError);
        }
    }
}

impl ListenerSession for Session {
    fn quic(&self) -> &dyn Quic {
        &self.outer.quic
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        self.outer.poll_transmit(now, buffer)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.outer.poll_timeout(), Some(self.next_sweep)])
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.outer.handle_timeout(now);
    }

    fn close(&mut self, code: Code) {
        self.outer.quic.close(code);
    }
}
