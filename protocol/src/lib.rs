//! The Sidekick wire format and the state machines of both ends.
//!
//! An application gives its [`Endpoint`] every datagram that it sends and receives, and sends the
//! endpoint's own messages from the same UDP socket. In return it learns at once which of its
//! packets were lost before the proxy (Robin), and the proxy repairs what is lost on the way to it
//! (Packrat). The [`proxy`] module is the other end. Nothing here does I/O or reads a clock.
//!
//! ```
//! use std::time::Instant;
//! use sidekick_protocol::{Endpoint, Packet, Settings};
//!
//! let now = Instant::now();
//! let mut endpoint = Endpoint::new(Settings::default());
//!
//! // Sending the first datagram starts the search for a proxy.
//! endpoint.on_sent(now, b"some ciphertext", Some(Packet::data(0)));
//! let mut buffer = [0; sidekick_protocol::MAX_MESSAGE_SIZE];
//! let transmit = endpoint.poll_transmit(now, &mut buffer).unwrap();
//! assert!(sidekick_protocol::is_message(&buffer[..transmit.len]));
//! assert_eq!(transmit.to, None, "it goes to the peer, along the base connection");
//!
//! // From here on: `handle_message` or `on_received` for each datagram that arrives,
//! // `handle_timeout` at `poll_timeout`, and then `poll_loss` and `poll_transmit`.
//! assert!(endpoint.poll_timeout().is_some());
//! ```

mod auth;
mod diagnosis;
mod ecn;
mod endpoint;
pub mod proxy;
mod rejected;
mod released;
mod replay;
mod settings;
mod sketch;
mod stats;
mod wire;

pub use diagnosis::Diagnosis;
pub use ecn::Ecn;
pub use endpoint::{Endpoint, Identifier, Loss, LossCause, LossPlace, Packet, Transmit};
pub use rejected::Rejected;
pub use replay::ReplayWindow;
pub use settings::{Assist, EackKind, Goal, Settings, UnknownAssist};
pub use sidekick_attribution::{LossReason, LossReasons};
pub use sidekick_quack::IdentifierRule;
pub use stats::{PackratStats, RobinStats, Stats, Status};
pub use wire::{MAGIC, MAX_MESSAGE_SIZE, is_message, message_kind};
