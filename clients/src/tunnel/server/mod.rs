//! The tunnel server: a CONNECT-UDP proxy for many clients on one socket.

mod request;
mod session;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use self::request::Token;
use self::session::Session;
use super::link::Link;
use super::{Guard, Stats, options};
use crate::connection::Tally;
use crate::server::{Client, Key, Listener, Role, Turn};
use crate::transport::MAX_STREAMS;
use crate::{Codepoint, Endpoint, Error, Identity, Route, SetupError, Transmit};

/// Names a tunnel among all those of a [`Server`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TunnelId {
    connection: Key,
    stream: u64,
}

/// The server's way to its targets: real sockets, or a simulator's.
pub trait Network {
    /// Starts to look up a name. The answer goes to [`Server::handle_resolved`].
    /// It fails if too many look-ups are under way.
    fn resolve(&mut self, tunnel: TunnelId, name: &str) -> io::Result<()>;
    /// The addresses of this machine.
    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>>;
    /// Opens a socket that hears only `target`. What it hears goes to [`Server::handle_reply`].
    fn connect(&mut self, tunnel: TunnelId, target: SocketAddr) -> io::Result<()>;
    /// Sends a payload to the tunnel's target, or drops it.
    fn send(&mut self, tunnel: TunnelId, payload: &[u8]);
    /// The same, with the ECN codepoint for its IP header. The default leaves that out, and the
    /// inner connection then stops marking.
    fn send_marked(&mut self, tunnel: TunnelId, ecn: Codepoint, payload: &[u8]) {
        let _ = ecn;
        self.send(tunnel, payload);
    }
    /// Closes the tunnel's socket, if it has one.
    fn disconnect(&mut self, tunnel: TunnelId);
}

/// A CONNECT-UDP proxy. Drive it through [`Endpoint`], with buffers of
/// [`MAX_PACKET`](super::MAX_PACKET) bytes.
pub struct Server<N: Network> {
    listener: Listener<Proxy<N>>,
}

/// What all sessions share.
struct Proxy<N> {
    config: quiche::Config,
    token: Token,
    guard: Guard,
    network: N,
    buffered: Tally,
    ecn: bool,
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
            buffered: Tally::default(),
            ecn: true,
        };
        Listener::new(proxy).map(|listener| Self { listener })
    }

    /// Whether new connections use ECN, and their payloads keep their codepoints. On by default.
    pub fn set_ecn(&mut self, enable: bool) {
        self.listener.role.ecn = enable;
        self.listener.role.config.enable_ecn(enable);
    }

    /// The network that it was given.
    pub fn network(&mut self) -> &mut N {
        &mut self.listener.role.network
    }

    /// Takes the addresses of a tunnel's target, the best first, or none if it has none.
    pub fn handle_resolved(&mut self, tunnel: TunnelId, addresses: &[IpAddr]) {
        if let Some((proxy, session)) = self.listener.stir(tunnel.connection) {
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
        if let Some((_, session)) = self.listener.stir(tunnel.connection) {
            session.link.send(now, tunnel.stream, ecn, payload);
        }
    }

    /// Closes a tunnel whose socket the system calls unusable (RFC 9298, section 3.1).
    pub fn handle_unreachable(&mut self, tunnel: TunnelId) {
        if let Some((proxy, session)) = self.listener.stir(tunnel.connection) {
            session.end(proxy, tunnel, crate::connection::Code::ConnectError);
        }
    }

    /// Measurements of the open connections, oldest first.
    pub fn connections(&self) -> impl Iterator<Item = Stats> {
        self.listener.sessions().map(|session| session.link.stats())
    }

    /// Closes every connection. `poll_transmit` then tells the clients.
    pub fn close(&mut self) {
        self.listener.close();
    }
}

impl<N: Network> Endpoint for Server<N> {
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
        self.listener
            .handle_marked_datagram(now, route, ecn, payload);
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

impl<N: Network> Role for Proxy<N> {
    type Session = Session;

    fn accept(&mut self, now: Instant, client: Client<'_>) -> Option<Session> {
        let raw = client.on_quiche(&mut self.config)?;
        Some(Session::new(
            now,
            Link::new(raw, client.route, &self.buffered),
        ))
    }

    fn is_assisted(&self) -> bool {
        false
    }

    fn handle_datagram(
        &mut self,
        now: Instant,
        session: &mut Session,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Result<(), Error> {
        session.link.handle_datagram(now, route, ecn, payload)
    }

    fn poll_transmit(
        &mut self,
        now: Instant,
        turn: Turn<'_, Session>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        if turn.stirred {
            turn.session.advance(now, self, turn.key);
        }
        turn.session.link.poll_transmit(now, buffer)
    }

    fn retire(&mut self, connection: Key, session: Session) {
        for stream in session.streams() {
            self.network.disconnect(TunnelId { connection, stream });
        }
    }
}
