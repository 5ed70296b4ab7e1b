//! A MASQUE tunnel: UDP inside HTTP/3 (RFC 9298), with retransmission and TECC as negotiated extensions.
//!
//! A [`Client`] opens tunnels through a [`Server`]. Both are driven through
//! [`Endpoint`](crate::Endpoint), and the server reaches its targets through a [`Network`].
//! [`Fetch::connect_through`](crate::Fetch::connect_through) runs a request inside a tunnel.

mod client;
mod extensions;
mod fetch;
mod forward;
mod guard;
mod options;
mod outer;
mod payload;
mod server;
mod stats;
mod target;
mod udp_network;
mod upstream;
mod wire;

pub use client::{Client, Event, Handle};
pub use forward::Forwarder;
pub use guard::Guard;
pub use ipnet::IpNet;
pub use options::{MAX_PACKET, Mode, Options};
pub use server::{Network, Server, TunnelId};
pub use sidekick_congestion::TunnelReport as Report;
pub use stats::Stats;
pub use target::Target;
pub use udp_network::UdpNetwork;
