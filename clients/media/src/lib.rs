//! An encrypted stream of datagrams that are played in order, or given up at a deadline.
//!
//! The [`Sender`] takes Robin's help and the [`Receiver`] Packrat's, through the public interface of
//! `sidekick-protocol`. Neither does I/O or reads a clock; `sidekick::media` runs them on sockets.
//!
//! ```
//! use std::time::Instant;
//! use sidekick_media::{Key, Receiver, ReceiverSettings, Sender, SenderSettings};
//!
//! let (now, key) = (Instant::now(), Key::new("one line of text that both ends have"));
//! let (here, there) = ("192.0.2.1:5004".parse()?, "192.0.2.2:5004".parse()?);
//! let mut sender = Sender::new(&key, there, SenderSettings::default())?;
//! let mut receiver = Receiver::new(&key, ReceiverSettings::default())?;
//!
//! sender.send_frame(now, b"hello")?;
//! let mut datagram = Vec::new();
//! // The second round shows the receiver that the sender is live, and no recording.
//! for _ in 0..2 {
//!     while sender.poll_transmit(now, &mut datagram).is_some() {
//!         receiver.handle_datagram(now, here, &mut datagram);
//!     }
//!     while receiver.poll_transmit(now, &mut datagram).is_some() {
//!         sender.handle_datagram(now, there, &mut datagram);
//!     }
//! }
//! assert_eq!(receiver.poll_frame().unwrap(), b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod assist;
mod receiver;
mod released;
mod seal;
mod sender;
pub mod sockets;
mod stats;
mod wire;

pub use receiver::{Receiver, ReceiverSettings};
#[allow(deprecated, reason = "released paths stay reachable")]
pub use released::{Peer, Port};
pub use seal::{Key, NoRandomness};
pub use sender::{Oversized, Sender, SenderSettings};
pub use sidekick_protocol::Assist;
pub use stats::{Percentiles, ReceiverStats, Refused, SenderStats};
pub use wire::{MAX_DEADLINE, MAX_FRAME};
