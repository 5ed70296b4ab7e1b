//! Runs protocol logic on real sockets and the real clock.
//!
//! Every client and server in this crate is an [`Endpoint`]. A [`Socket`] moves an endpoint's
//! datagrams in batches and fires its timers, and an [`EventLoop`] sleeps until there is more to do:
//!
//! ```no_run
//! use std::{net::UdpSocket, ops::ControlFlow};
//! use sidekick::driver::{EventLoop, Socket};
//! # use sidekick::*;
//! # let hello = |_: &Head| Reply::Now(Response::text(200, "hello"));
//! # let identity = Identity::self_signed(&["localhost"])?;
//! # let mut server = Server::new(&identity, Transport::default(), hello)?;
//!
//! let mut event_loop = EventLoop::new()?;
//! let mut socket = Socket::new(UdpSocket::bind("127.0.0.1:4433")?, &event_loop)?;
//! let stats = event_loop.run(None, |_| {
//!     let wake_at = socket.drive(&mut server);
//!     server.poll_closed().map_or(ControlFlow::Continue(wake_at), ControlFlow::Break)
//! })?;
//! println!("the first client got {} bytes", stats.body_bytes_acked);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod endpoint;
mod event_loop;
mod icmp;
mod resolver;
mod socket;
mod steering;
mod udp;
mod workers;

pub(crate) use endpoint::earliest;
pub use endpoint::{Endpoint, MAX_DATAGRAM, MAX_UDP_PAYLOAD, Received, Route, Transmit};
pub(crate) use event_loop::Registry;
pub use event_loop::{EventLoop, Stop};
pub use mio::Waker;
pub(crate) use resolver::spawn_lookup;
pub use resolver::{interleave_families, resolve};
pub use sidekick_congestion::ecn::Codepoint;
pub use socket::Socket;
pub(crate) use udp::{ReceiveBuffer, Udp, unspecified};
pub use workers::Workers;
