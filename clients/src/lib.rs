//! An HTTP/3 client and server that take help from a Sidekick proxy.
//!
//! [`Fetch`] and [`Server`] touch neither sockets nor the clock. A driver, real or simulated, runs
//! them through [`Endpoint`]. Here the two are joined directly:
//!
//! ```
//! use std::{net::SocketAddr, time::Instant};
//! use sidekick::*;
//!
//! let identity = Identity::self_signed(&["localhost"])?;
//! let hello = |_: &Head| Reply::Now(Response::new(200).body(Bytes::from("hello")));
//! let mut server = Server::new(&identity, Transport::default(), hello)?;
//!
//! let trust = Trust::from_pem(identity.certificate_pem())?;
//! let route = Route { local: "127.0.0.1:5000".parse()?, peer: "127.0.0.1:443".parse()? };
//! let now = Instant::now();
//! let mut fetch = Fetch::connect(now, "localhost", route, &trust, Transport::default())?;
//! fetch.send(Request::new("GET", "localhost", "/"), Discard);
//!
//! fn carry(from: &mut dyn Endpoint, to: &mut dyn Endpoint) {
//!     let mut datagram = [0; MAX_DATAGRAM];
//!     from.handle_timeout(Instant::now());
//!     while let Some(sent) = from.poll_transmit(Instant::now(), &mut datagram) {
//!         to.handle_datagram(Instant::now(), sent.route.reversed(), &mut datagram[..sent.len]);
//!     }
//! }
//! while fetch.outcome().is_none() {
//!     carry(&mut fetch, &mut server);
//!     carry(&mut server, &mut fetch);
//! }
//! assert_eq!(fetch.stats().body_bytes_received, 5);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod body;
mod connection;
mod endpoint;
mod error;
mod fetch;

mod message;
mod server;
mod stack;
mod stats;
mod tls;
mod transport;
pub mod tunnel;

pub use body::{Chunk, Discard, Sink, Source};
pub use bytes::Bytes;
pub use endpoint::{Endpoint, MAX_DATAGRAM, Route, Transmit};
pub use error::{Error, SetupError};
pub use fetch::Fetch;
pub use message::{Head, Request, Response};
pub use server::{Handler, Reply, Server, ServerStats};
pub use sidekick_congestion::ack::AckPolicy;
pub use sidekick_congestion::ecn::Codepoint;
pub use sidekick_congestion::{Algorithm, SlowStartKind};
pub use sidekick_protocol::Assist;
pub use stack::Stack;
pub use stats::{AckStats, EcnStats, SlowStartEnd, Stats};
pub use tls::{Identity, Trust};
pub use transport::{Controller, Qlog, Transport};
