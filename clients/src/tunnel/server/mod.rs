//! The tunnel server: a CONNECT-UDP and CONNECT-IP proxy for many clients on one socket.

mod ip_tunnel;
mod network;
mod pool;
mod proxy;
mod request;
mod router;
mod session;

pub use network::{Network, TunnelId};
pub use pool::Pool;

use std::net::IpAddr;
use std::time::Instant;

use self::proxy::Proxy;
use self::request::Token;
use self::router::Router;
use self::session::Session;
use super::guard::Guard;
use super::ip::packet::Packet;
use super::metrics::Snapshot;
use super::options;
use super::outer::{Budgets, OuterConnection};
use super::stats::Stats;
use crate::connection::{
    Application, Code, Identity, Key, Listener, MAX_STREAMS, NewConnection, SetupError,
};
use crate::driver::{Codepoint, Endpoint, Received, Route, Transmit};

/// A CONNECT-UDP proxy, and with a [`Pool`] a CONNECT-IP one. Drive it through [`Endpoint`], with buffers of
/// [`MAX_PACKET`](super::MAX_PACKET) bytes.
pub struct Server<N: Network> {
    listener: Listener<Proxy<N>>,
}

impl<N: Network> Server<N> {
    /// Serves clients that show `token`, in packets of up to `packet_size` bytes.
    pub fn new(
        identity: &Identity,
        token: &str,
        guard: Guard,
        packet_size: usize,
        network: N,
    ) -> Result<Self, SetupError> {
        let tls = identity.context().map_err(SetupError::stack)?;
        let mut config = options::config(tls, packet_size)?;
        config.set_initial_max_streams_bidi(MAX_STREAMS);
        let proxy = Proxy {
            config,
            token: Token::new(token)?,
            guard,
            network,
            router: None,
            budgets: Budgets::default(),
            past: Stats::default(),
            ecn: true,
        };
        Listener::new(proxy, identity).map(|listener| Self { listener })
    }

    /// Whether new connections use ECN, and their payloads keep their codepoints. On by default.
    pub fn set_ecn(&mut self, enable: bool) {
        self.listener.application.ecn = enable;
        self.listener.application.config.enable_ecn(enable);
    }

    /// Serves CONNECT-IP too, with addresses from `pool`. It returns this server's number among
    /// those that share the pool, which counts from zero.
    pub fn set_pool(&mut self, pool: &Pool) -> usize {
        self.listener
            .application
            .router
            .insert(Router::new(pool))
            .worker
    }

    /// Takes an IP packet for a client. If that client is with another server of the pool, it
    /// returns that server's number instead.
    pub fn handle_packet(&mut self, now: Instant, packet: &[u8]) -> Option<usize> {
        let proxy = &mut self.listener.application;
        let router = proxy.router.as_mut()?;
        let Some(packet) = Packet::parse(packet) else {
            proxy.past.malformed += 1;
            return None;
        };
        let Some(holder) = router.find(packet.destination()) else {
            proxy.past.unrouted += 1;
            return None;
        };
        if holder.worker != router.worker {
            return Some(holder.worker);
        }
        let (proxy, session) = self.listener.wake(holder.tunnel.connection)?;
        let error = session.send_packet(now, holder.tunnel.stream, &packet)?;
        proxy.network.send_packet(&error);
        None
    }

    /// The network that it was given.
    pub fn network(&mut self) -> &mut N {
        &mut self.listener.application.network
    }

    /// Takes the addresses of a tunnel's target, the best first, or none if it has none.
    pub fn handle_resolved(&mut self, tunnel: TunnelId, addresses: &[IpAddr]) {
        if let Some((proxy, session)) = self.listener.wake(tunnel.connection) {
            session.handle_resolved(proxy, tunnel, addresses);
        }
    }

    /// Takes a payload from a tunnel's target.
    pub fn handle_reply(&mut self, now: Instant, tunnel: TunnelId, payload: &[u8]) {
        self.handle_marked_reply(now, tunnel, Codepoint::NotEct, payload);
    }

    /// The same, with the ECN codepoint of its IP header.
    pub fn handle_marked_reply(
        &mut self,
        now: Instant,
        tunnel: TunnelId,
        ecn: Codepoint,
        payload: &[u8],
    ) {
        if let Some((_, session)) = self.listener.wake(tunnel.connection) {
            session.outer.send(now, tunnel.stream, ecn, payload);
        }
    }

    /// Closes a tunnel whose socket the system calls unusable (RFC 9298, section 3.1).
    pub fn handle_unreachable(&mut self, tunnel: TunnelId) {
        if let Some((proxy, session)) = self.listener.wake(tunnel.connection) {
            session.end(proxy, tunnel, Code::ConnectError);
        }
    }

    /// Measurements of the open connections, oldest first.
    pub fn connections(&self) -> impl Iterator<Item = Stats> {
        self.listener
            .sessions()
            .map(|session| session.outer.stats())
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let proxy = &self.listener.application;
        let mut snapshot = Snapshot {
            totals: proxy.past.clone(),
            connections_opened: self.listener.admission.stats.connections,
            ..Snapshot::default()
        };
        for session in self.listener.sessions() {
            let stats = session.outer.stats();
            snapshot.totals.add_counts(&stats);
            snapshot.totals.rtt_seconds = snapshot.totals.rtt_seconds.max(stats.rtt_seconds);
            snapshot.connections += 1;
            snapshot.addresses += session.addresses();
        }
        snapshot
    }

    /// Closes every connection. `poll_transmit` then tells the clients.
    pub fn close(&mut self) {
        self.listener.close();
    }
}

impl<N: Network> Endpoint for Server<N> {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_received(now, Received::unmarked(route, payload));
    }

    fn handle_received(&mut self, now: Instant, datagram: Received) {
        self.listener.handle_datagram(now, datagram);
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        self.listener.poll_transmit(now, buffer)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.listener.poll_timeout()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.listener.handle_timeout(now);
    }
}

impl<N: Network> Application for Proxy<N> {
    type Session = Session;

    fn accept(&mut self, now: Instant, client: &NewConnection<'_>) -> Option<Session> {
        let raw = client.on_quiche(&mut self.config)?;
        let outer = OuterConnection::new(raw, client.route, &self.budgets);
        Some(Session::new(now, outer))
    }

    fn is_assisted(&self) -> bool {
        false
    }

    fn receive(&mut self, now: Instant, session: &mut Session, datagram: Received) -> bool {
        session.outer.handle_datagram(now, datagram).is_ok()
    }

    fn prepare(&mut self, now: Instant, key: Key, session: &mut Session, woken: bool) {
        if woken {
            session.advance(now, self, key);
        }
    }

    fn retire(&mut self, connection: Key, mut session: Session) {
        self.past.add_counts(session.outer.counts());
        session.end_all(self, connection);
    }
}
