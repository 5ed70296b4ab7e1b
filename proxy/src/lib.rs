//! A gateway proxy that assists encrypted UDP flows without carrying them.
//!
//! [`Gateway`] is the flow table. It does no I/O: [`run`] feeds it captured datagrams and injects
//! what it returns, and the simulator does the same in virtual time.
//!
//! ```
//! use std::time::Instant;
//! use sidekick_protocol::{Endpoint, MAX_MESSAGE_SIZE, Settings, message_kind};
//! use sidekick_proxy::{Datagram, Gateway, Limits};
//!
//! let now = Instant::now();
//! let mut gateway = Gateway::new(Limits::default(), now)?;
//!
//! let mut endpoint = Endpoint::new(Settings::default());
//! endpoint.on_sent(now, b"some ciphertext", None);
//! let mut buffer = [0; MAX_MESSAGE_SIZE];
//! let len = endpoint.poll_transmit(now, &mut buffer).unwrap().len;
//!
//! let (source, destination) = ("192.0.2.2:5000".parse()?, "198.51.100.2:443".parse()?);
//! let discover = Datagram { source, destination, payload: &buffer[..len] };
//! let mut replies = Vec::new();
//! gateway.handle_from_endpoint(now, discover, (), &mut |reply| {
//!     replies.push((reply.destination, message_kind(reply.payload)));
//! });
//! assert_eq!(replies, [(source, Some("offer"))]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod capture;
mod config;
mod daemon;
mod frame;
mod gateway;
mod memory;
mod monitor;
mod stats;

pub use config::Config;
pub use daemon::{check, run};
pub use gateway::{Datagram, Gateway, Limits, SessionView, Stats, Transmit};
pub use sidekick_protocol::Ecn;
pub use sidekick_protocol::proxy::{Carried, InterfaceTotals};
