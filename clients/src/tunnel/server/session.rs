//! One client's connection, and each of its requests from head to end.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::request::{self, Refusal, Wish};
use super::{Network, Proxy, TunnelId};
use crate::connection::{Code, Quic};
use crate::server::{Key, Peer};
use crate::tunnel::Target;
use crate::tunnel::link::{Link, News};
use crate::tunnel::options::MIN_PAYLOAD;
use crate::tunnel::terms::Terms;
use crate::{Head, Response};

/// Tunnels at once on a connection. Below the limit on streams, so that one more gets an answer.
const MAX_TUNNELS: usize = 64;

/// The stream ID that ends a connection's life. quiche keeps a little for every stream that was
/// broken off.
const LAST_STREAM: u64 = 4 * 20_000;

/// A tunnel that carries nothing for this long is closed. RFC 9298 asks for at least two minutes.
const TUNNEL_IDLE: Duration = Duration::from_secs(180);

/// A connection with no tunnel for this long is closed, so that one without a token holds no place.
const CONNECTION_IDLE: Duration = Duration::from_secs(20);

/// How long a request may wait for its name to resolve, or for room for its answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// How often those times are checked.
const SWEEP: Duration = Duration::from_secs(1);

pub(super) struct Session {
    pub(super) link: Link,
    /// Those that have no answer yet, with when they came.
    pending: BTreeMap<u64, (Instant, Pending)>,
    /// Streams of tunnels that have, or are about to get, a socket.
    tunnels: Vec<u64>,
    last_tunnel: Instant,
    next_sweep: Instant,
}

#[derive(Clone, Copy)]
enum Pending {
    Resolving(u16, Terms),
    Accepted(Terms),
    Joining(u64),
    Refused(Refusal),
}

impl Session {
    pub(super) fn new(now: Instant, link: Link) -> Self {
        Self {
            link,
            pending: BTreeMap::new(),
            tunnels: Vec::new(),
            last_tunnel: now,
            next_sweep: now + SWEEP,
        }
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = u64> {
        self.tunnels.iter().copied()
    }

    pub(super) fn advance(
        &mut self,
        now: Instant,
        proxy: &mut Proxy<impl Network>,
        connection: Key,
    ) {
        if self.next_sweep <= now {
            self.sweep(now, proxy, connection);
        }
        loop {
            self.answer_all(now, proxy, connection);
            let Some((stream, news)) = self.link.poll_news() else {
                return;
            };
            let id = TunnelId { connection, stream };
            match news {
                News::Head(head) => self.handle_head(now, proxy, id, &head),
                News::Payload(payload) => {
                    proxy.network.send_marked(id, payload.ecn, &payload.bytes)
                }
                // A request that ends with its head, as a GET does, is still owed its refusal.
                News::Ended if self.tunnels.contains(&stream) => self.end(proxy, id, Code::NoError),
                News::Ended | News::Report(_) | News::OwnReport(_) => {}
            }
        }
    }

    pub(super) fn handle_resolved(
        &mut self,
        proxy: &mut Proxy<impl Network>,
        id: TunnelId,
        addresses: &[IpAddr],
    ) {
        if let Some((_, pending)) = self.pending.get_mut(&id.stream)
            && let Pending::Resolving(port, terms) = *pending
        {
            let connected = proxy.connect(id, addresses, port);
            *pending = connected.map_or_else(Pending::Refused, |()| Pending::Accepted(terms));
        }
    }

    pub(super) fn end(&mut self, proxy: &mut Proxy<impl Network>, id: TunnelId, code: Code) {
        proxy.network.disconnect(id);
        self.tunnels.retain(|&stream| stream != id.stream);
        self.pending.remove(&id.stream);
        self.link.close(id.stream, code);
    }

    fn handle_head(
        &mut self,
        now: Instant,
        proxy: &mut Proxy<impl Network>,
        id: TunnelId,
        head: &Head,
    ) {
        if id.stream >= LAST_STREAM {
            return self.close(Code::ExcessiveLoad);
        }
        if self.tunnels.contains(&id.stream) || self.pending.contains_key(&id.stream) {
            return self.end(proxy, id, Code::MessageError);
        }
        let pending = request::judge(head, &proxy.token).and_then(|wish| match wish {
            Wish::Open(target) => self.start(proxy, id, &target, Terms::read(head)),
            Wish::Join(first) if self.link.last_used(first).is_some() => {
                Ok(Pending::Joining(first))
            }
            Wish::Join(_) => Err(Refusal::BadTarget),
        });
        self.pending
            .insert(id.stream, (now, pending.unwrap_or_else(Pending::Refused)));
    }

    fn start(
        &mut self,
        proxy: &mut Proxy<impl Network>,
        id: TunnelId,
        target: &Target,
        terms: Terms,
    ) -> Result<Pending, Refusal> {
        if self.tunnels.len() >= MAX_TUNNELS {
            return Err(Refusal::TooMany);
        }
        self.tunnels.push(id.stream);
        let Some(address) = target.address() else {
            let started = proxy.network.resolve(id, target.host());
            started.map_err(|_| Refusal::Busy)?;
            return Ok(Pending::Resolving(target.port(), terms));
        };
        proxy.connect(id, &[address], target.port())?;
        Ok(Pending::Accepted(terms))
    }

    /// The client's settings say whether it takes datagrams, so answers wait for them.
    fn answer_all(&mut self, now: Instant, proxy: &mut Proxy<impl Network>, connection: Key) {
        if self.pending.is_empty() || self.link.peer_is_proxy().is_none() {
            return;
        }
        for (stream, (since, pending)) in std::mem::take(&mut self.pending) {
            let id = TunnelId { connection, stream };
            match self.answer(now, proxy, id, pending) {
                Ok(true) => {}
                Ok(false) => drop(self.pending.insert(stream, (since, pending))),
                Err(_) => self.end(proxy, id, Code::RequestCancelled),
            }
        }
    }

    /// Returns whether the answer is on its way.
    fn answer(
        &mut self,
        now: Instant,
        proxy: &mut Proxy<impl Network>,
        id: TunnelId,
        pending: Pending,
    ) -> Result<bool, crate::Error> {
        let (stream, limit) = (id.stream, self.link.payload_limit(id.stream));
        let mut accept = |terms: Terms| {
            let mut head = Response::new(200).head;
            terms.write(&mut head);
            self.link.quic.send_response(stream, &head, false)
        };
        match pending {
            Pending::Accepted(terms)
                if !terms.stream && limit.is_some_and(|limit| limit < MIN_PAYLOAD) =>
            {
                return self.answer(now, proxy, id, Pending::Refused(Refusal::SmallPackets));
            }
            Pending::Accepted(terms) => {
                let mut terms = terms.given_datagrams(limit.is_some());
                terms.ecn &= proxy.ecn;
                if !accept(terms)? {
                    return Ok(false);
                }
                self.link.open(now, stream, terms);
                self.last_tunnel = now;
            }
            Pending::Joining(first) if accept(Terms::default())? => self.link.widen(first, stream),
            Pending::Refused(refusal)
                if self
                    .link
                    .quic
                    .send_response(stream, &refusal.head(), true)? =>
            {
                log::info!("refused {}: {refusal:?}", self.link.quic.route().peer);
                self.link.dismiss(stream);
                self.end(proxy, id, Code::NoError);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn sweep(&mut self, now: Instant, proxy: &mut Proxy<impl Network>, connection: Key) {
        self.next_sweep = now + SWEEP;
        let mut stale = Vec::new();
        for (&stream, (since, pending)) in &mut self.pending {
            match pending {
                _ if now < *since + PATIENCE => {}
                Pending::Resolving(..) => {
                    (*since, *pending) = (now, Pending::Refused(Refusal::ResolverSilent))
                }
                _ => stale.push(stream),
            }
        }
        let is_idle = |&stream: &u64| {
            self.link
                .last_used(stream)
                .is_some_and(|at| now >= at + TUNNEL_IDLE)
        };
        stale.extend(self.streams().filter(is_idle));
        for stream in stale {
            self.end(proxy, TunnelId { connection, stream }, Code::NoError);
        }
        if !self.tunnels.is_empty() {
            self.last_tunnel = now;
        } else if now >= self.last_tunnel + CONNECTION_IDLE {
            self.close(Code::NoError);
        }
    }
}

impl Peer for Session {
    fn quic(&self) -> &dyn Quic {
        &self.link.quic
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.link
            .poll_timeout()
            .into_iter()
            .chain([self.next_sweep])
            .min()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.link.handle_timeout(now);
    }

    fn close(&mut self, code: Code) {
        self.link.quic.close(code);
    }
}

impl<N: Network> Proxy<N> {
    /// Connects to the first address that is permitted and has a route. The one that is checked is
    /// the one that is used, so a name cannot be made to resolve differently in between.
    fn connect(&mut self, id: TunnelId, addresses: &[IpAddr], port: u16) -> Result<(), Refusal> {
        let own = self.network.own_addresses().map_err(|_| Refusal::Busy)?;
        let mut refusal = match addresses {
            [] => Refusal::Unresolved,
            _ => Refusal::Prohibited,
        };
        for address in addresses
            .iter()
            .filter(|&&address| self.guard.permits(address, &own))
        {
            let target = SocketAddr::new(address.to_canonical(), port);
            refusal = match self
                .network
                .connect(id, target)
                .map_err(|error| error.kind())
            {
                Ok(()) => return Ok(()),
                Err(
                    ErrorKind::NetworkUnreachable
                    | ErrorKind::HostUnreachable
                    | ErrorKind::AddrNotAvailable,
                ) => Refusal::Unroutable,
                Err(ErrorKind::PermissionDenied) => Refusal::Prohibited,
                Err(_) => Refusal::Busy,
            };
        }
        Err(refusal)
    }
}
