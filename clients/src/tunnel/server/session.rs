//! One client's connection, and each of its requests from head to end.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::ip_tunnel::IpTunnel;
use super::proxy::AnyProxy;
use super::request::{ConnectRequest, Refusal};
use super::{TunnelId, request};
use crate::connection::{Code, Error, Head, Key, ListenerSession, Quic};
use crate::driver::{Transmit, earliest};
use crate::http::Response;
use crate::tunnel::extensions::Extensions;
use crate::tunnel::ip::capsule::IpCapsule;
use crate::tunnel::ip::packet::Packet;
use crate::tunnel::ip::scope::Scope;
use crate::tunnel::options::MIN_PAYLOAD;
use crate::tunnel::outer::{OuterConnection, OuterEvent};
use crate::tunnel::target::Target;
use crate::tunnel::template::Protocol;

/// Tunnels at once on a connection. Below the limit on streams, so that one more gets an answer.
const MAX_TUNNELS: usize = 64;
/// Those of them that carry IP, each of which takes addresses from the pool.
const MAX_IP_TUNNELS: usize = 4;

/// A connection is closed at this stream ID, which bounds the state that quiche keeps for reset streams.
const LAST_STREAM: u64 = 4 * 20_000;

/// A tunnel that carries nothing for this long is closed. RFC 9298, section 3.1 asks for two minutes
/// or more.
const TUNNEL_IDLE_TIMEOUT: Duration = Duration::from_secs(180);

/// An IP tunnel is never idle, but gives its addresses up once its client has been silent for this
/// long. The pool still keeps them for that client while it has others.
const IP_SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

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
    /// Those of them that carry IP, and have no socket.
    ip_tunnels: BTreeMap<u64, IpTunnel>,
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
            ip_tunnels: BTreeMap::new(),
            last_tunnel: now,
            next_sweep: now + SWEEP_INTERVAL,
        }
    }

    /// How many IP addresses its tunnels have.
    pub fn addresses(&self) -> usize {
        self.ip_tunnels.values().map(|ip| ip.addresses.len()).sum()
    }

    pub fn end_all(&mut self, proxy: &mut AnyProxy, connection: Key) {
        while let Some(&stream) = self.tunnels.last() {
            self.end(proxy, TunnelId { connection, stream }, Code::NoError);
        }
    }

    /// Queues a packet for the client, or drops it and returns the ICMP error for its sender.
    pub fn send_packet(&mut self, now: Instant, stream: u64, packet: &Packet) -> Option<Vec<u8>> {
        let problem = self.outer.send_packet(now, stream, packet).err()?;
        self.ip_tunnels
            .get_mut(&stream)?
            .errors
            .answer(now, packet, problem)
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
                OuterEvent::Payload(payload) => match self.ip_tunnels.get_mut(&stream) {
                    Some(ip) => ip.forward(now, proxy, &mut self.outer, &payload.bytes),
                    None => proxy.network.send_marked(id, payload.ecn, &payload.bytes),
                },
                OuterEvent::IpCapsule(capsule) => self.handle_capsule(proxy, id, capsule),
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
            let connected = match self.ip_tunnels.get_mut(&id.stream) {
                Some(_) if addresses.is_empty() => Err(Refusal::Unresolved),
                Some(ip) => {
                    ip.scope.set_hosts(addresses);
                    Ok(())
                }
                None => proxy.connect(id, addresses, port),
            };
            *pending = connected.map_or_else(Pending::Refused, |()| Pending::Accepted(extensions));
        }
    }

    pub fn end(&mut self, proxy: &mut AnyProxy, id: TunnelId, code: Code) {
        match (self.ip_tunnels.remove(&id.stream), &proxy.router) {
            (Some(ip), Some(router)) => ip.release(router),
            _ => proxy.network.disconnect(id),
        }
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
            ConnectRequest::Udp(target) => self.start(proxy, id, &target, Extensions::read(head)),
            ConnectRequest::Ip { scope, name, key } => {
                self.start_ip(proxy, id, scope, key)?;
                let extensions = Extensions::read(head).for_protocol(Protocol::Ip);
                let Some(name) = name else {
                    return Ok(Pending::Accepted(extensions));
                };
                proxy
                    .network
                    .resolve(id, &name)
                    .map_err(|_| Refusal::Busy)?;
                Ok(Pending::Resolving(0, extensions))
            }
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

    fn start_ip(
        &mut self,
        proxy: &AnyProxy,
        id: TunnelId,
        scope: Scope,
        key: Option<u128>,
    ) -> Result<(), Refusal> {
        if proxy.router.is_none() {
            return Err(Refusal::NoPool);
        } else if self.tunnels.len() >= MAX_TUNNELS || self.ip_tunnels.len() >= MAX_IP_TUNNELS {
            return Err(Refusal::TooMany);
        }
        self.tunnels.push(id.stream);
        self.ip_tunnels
            .insert(id.stream, IpTunnel::new(id, scope, key));
        Ok(())
    }

    fn handle_capsule(&mut self, proxy: &mut AnyProxy, id: TunnelId, capsule: Option<IpCapsule>) {
        let Some(ip) = self.ip_tunnels.get_mut(&id.stream) else {
            return;
        };
        match capsule.map(|capsule| ip.handle_capsule(capsule)) {
            Some(true) if self.pending.contains_key(&id.stream) => {}
            Some(true) => self.assign_addresses(proxy, id),
            Some(false) => self.end(proxy, id, Code::ExcessiveLoad),
            None => {
                self.outer.counts().malformed += 1;
                self.end(proxy, id, Code::MessageError);
            }
        }
    }

    fn assign_addresses(&mut self, proxy: &mut AnyProxy, id: TunnelId) {
        if let (Some(ip), Some(router)) = (self.ip_tunnels.get_mut(&id.stream), &proxy.router)
            && let Some(capsules) = ip.answer(router)
            && !self.outer.send_capsule(id.stream, &capsules)
        {
            self.end(proxy, id, Code::ExcessiveLoad);
        }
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
        let protocol = match self.ip_tunnels.contains_key(&stream) {
            true => Protocol::Ip,
            false => Protocol::Udp,
        };
        let is_searching_mtu = self.outer.quic.raw.is_searching_mtu();
        let mut accept = |extensions: Extensions| {
            let mut head = Response::new(200).head;
            extensions.write(&mut head);
            self.outer.quic.send_response(stream, &head, false)
        };
        match pending {
            Pending::Accepted(extensions)
                if extensions.needs_whole_datagrams(protocol)
                    && !is_searching_mtu
                    && limit.is_some_and(|limit| limit < MIN_PAYLOAD) =>
            {
                return self.respond(now, proxy, id, Pending::Refused(Refusal::SmallPackets));
            }
            Pending::Accepted(extensions) => {
                let mut extensions = extensions.with_datagram_support(limit.is_some());
                extensions.ecn &= proxy.ecn;
                if !accept(extensions)? {
                    return Ok(false);
                }
                self.outer.open(now, stream, protocol, extensions);
                self.last_tunnel = now;
                self.assign_addresses(proxy, id);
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
        let heard_at = self.outer.quic.last_heard().unwrap_or(now);
        let is_over = |&stream: &u64| match (self.ip_tunnels.get(&stream), &proxy.router) {
            (Some(ip), Some(router)) => {
                now >= heard_at + IP_SILENCE_TIMEOUT || ip.is_superseded(router)
            }
            // An outage is not idleness, so only the time until the client's last packet counts.
            _ => self
                .outer
                .last_used(stream)
                .is_some_and(|at| heard_at >= at + TUNNEL_IDLE_TIMEOUT),
        };
        stale.extend(self.tunnels.iter().copied().filter(is_over));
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
