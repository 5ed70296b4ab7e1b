//! A MASQUE tunnel: UDP (RFC 9298) or IP (RFC 9484) inside HTTP/3, with coded repair,
//! retransmission and TECC as negotiated extensions.
//!
//! A [`Client`] opens tunnels through a [`Server`]. Both are driven through
//! [`Endpoint`](crate::Endpoint), and the server reaches its targets through a [`Network`].
//! [`Fetch::connect_through`](crate::Fetch::connect_through) runs a request inside a tunnel, and
//! an [`Uplink`] carries the packets of a TUN [`Device`].

mod client;
mod coded;
mod device;
mod extensions;
mod fetch;
mod flow;
mod forward;
mod guard;
mod ip;
mod metrics;
mod options;
mod outer;
mod payload;
mod server;
mod standby;
mod stats;
mod target;
mod template;
mod udp_network;
mod uplink;
mod upstream;
mod varint;
mod wire;

pub use client::{Client, Event, Handle, Lease};
pub use device::Device;
pub use forward::Forwarder;
pub use guard::Guard;
pub use ipnet::IpNet;
pub use metrics::Metrics;
pub use options::{MAX_PACKET, Mode, Options};
pub use server::{Network, Pool, Server, TunnelId};
pub use sidekick_congestion::TunnelReport as Report;
pub use stats::Stats;
pub use target::Target;
pub use template::Protocol;
pub use udp_network::UdpNetwork;
pub use uplink::{Uplink, UplinkEvent};
