//! What passes between an application and its [`Endpoint`](super::Endpoint).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// What the base protocol knows of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub(crate) number: u64,
    pub(crate) is_data: bool,
}

/// The name under which the proxy knows a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identifier(pub(crate) Option<u32>);

/// A packet that never reached the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// Its number, as given to [`Endpoint::on_sent`](super::Endpoint::on_sent).
    pub number: u64,
    /// The likely reason.
    pub cause: LossCause,
}

/// The likely reason for a [`Loss`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LossCause {
    /// A queue before the proxy is full: slow down as for any congestion.
    Congestion,
    /// The link lost it.
    Link {
        /// The smoothed round-trip time to the proxy, less any standing queue.
        near_rtt: Duration,
    },
}

/// What the proxy's reports say of a packet that the base protocol has declared lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LossPlace {
    /// No report has covered it yet.
    Pending,
    /// It never reached the proxy.
    Near(LossCause),
    /// It passed the proxy, or there is no telling.
    Elsewhere,
}

/// A message to send from the base connection's socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// Its length in the caller's buffer.
    pub len: usize,
    /// The proxy's own address, or `None` for the peer's. The peer's always works, but the message
    /// then travels on to the peer, which has to discard it.
    pub to: Option<SocketAddr>,
}

impl Packet {
    /// A packet whose loss matters. Numbers rise by one from packet to packet.
    pub fn data(number: u64) -> Self {
        Self {
            number,
            is_data: true,
        }
    }

    /// A packet that only acknowledges others. A direction with little else gets no assistance.
    pub fn feedback(number: u64) -> Self {
        Self {
            number,
            is_data: false,
        }
    }
}

impl Transmit {
    /// Where to send the message, in the address family of a socket that talks to `peer`.
    pub fn destination(&self, peer: SocketAddr) -> SocketAddr {
        match self.to {
            Some(to) if to.is_ipv4() == peer.ip().to_canonical().is_ipv4() => match (to.ip(), peer)
            {
                (IpAddr::V4(ip), SocketAddr::V6(_)) => (ip.to_ipv6_mapped(), to.port()).into(),
                _ => to,
            },
            _ => peer,
        }
    }
}
