//! What a driver sees of a client or a server.

use std::net::SocketAddr;
use std::time::Instant;

use sidekick_congestion::ecn::Codepoint;

/// The largest UDP payload sent, once the path is known to carry it. It fits a 1,400-byte link under
/// IPv6, as in most tunnels.
pub const MAX_DATAGRAM: usize = 1350;

/// A buffer of this size suits every endpoint. It is all that Ethernet carries over IPv4.
pub const MAX_UDP_PAYLOAD: usize = 1472;

/// Protocol logic that a socket loop or a simulator drives.
///
/// After handing over datagrams or a timeout, and whenever a body that was not ready may have
/// become so, call [`poll_transmit`](Self::poll_transmit) until it returns `None`, then
/// [`poll_timeout`](Self::poll_timeout). `now` must agree with the clock that quiche reads.
pub trait Endpoint {
    /// Takes one UDP payload and decrypts it in place. A malformed one is dropped.
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]);

    /// The same, with the datagram's ECN codepoint. A driver that calls this also puts each
    /// [`Transmit::ecn`] on the wire. With one that does neither, ECN turns itself off.
    fn handle_received(&mut self, now: Instant, datagram: Received) {
        self.handle_datagram(now, datagram.route, datagram.bytes);
    }

    /// Moves bodies along, then writes the next datagram that may leave now into `buffer`, which
    /// must hold [`MAX_DATAGRAM`] bytes unless the type asks for more. Pacing is already applied.
    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit>;

    /// When to call [`handle_timeout`](Self::handle_timeout).
    fn poll_timeout(&self) -> Option<Instant>;

    /// Fires the timers that are due. Calling it early does no harm.
    fn handle_timeout(&mut self, now: Instant);
}

/// The two addresses of a network path, as one end sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// This end.
    pub local: SocketAddr,
    /// The other end.
    pub peer: SocketAddr,
}

impl Route {
    /// The same path, seen from the other end.
    pub fn reversed(self) -> Self {
        Self {
            local: self.peer,
            peer: self.local,
        }
    }
}

/// A datagram that has arrived.
#[non_exhaustive]
pub struct Received<'a> {
    /// Where it arrived, and from where.
    pub route: Route,
    /// The ECN codepoint of its IP header.
    pub ecn: Codepoint,
    /// The UDP payload.
    pub bytes: &'a mut [u8],
}

impl<'a> Received<'a> {
    /// From its fields.
    pub fn new(route: Route, ecn: Codepoint, bytes: &'a mut [u8]) -> Self {
        Self { route, ecn, bytes }
    }

    pub(crate) fn unmarked(route: Route, bytes: &'a mut [u8]) -> Self {
        Self::new(route, Codepoint::NotEct, bytes)
    }
}

/// A datagram to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// From where to where. The peer may be a proxy rather than the other end of the connection.
    pub route: Route,
    /// How much of the buffer it fills.
    pub len: usize,
    /// The ECN codepoint for its IP header.
    pub ecn: Codepoint,
}

/// The first of several deadlines, any of which may be unset.
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
