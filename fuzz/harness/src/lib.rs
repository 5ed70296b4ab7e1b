//! What each fuzz target does with its input. `docs/security.md` lists the parsers that each reaches.
//!
//! Every `run` panics if it finds a fault. It returns how much of the input's traffic was accepted,
//! by which a test tells that a seed still gets past the first checks.

pub mod decoders;
pub mod http3;
pub mod media;
pub mod protocol;
pub mod text;
pub mod tunnel;

mod borrowed;
mod input;
mod peer;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

// The names that the borrowed files expect at the root of their crate.
use borrowed::frequency::TransportParams;
use borrowed::{blocking, connection, failure, fetch, http};
use quiche::{Error, Result, UnknownTransportParameter, UnknownTransportParameters};
use sidekick_proxy::{Ecn, Transmit};

/// A timer that is still due after firing this often would make an event loop spin.
const MAX_TURNS: usize = 100;

/// An address for documentation. No target sends anything to one.
const fn address(host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)), port)
}
