//! Packet identifiers and the sketches that acknowledge them.
//!
//! A sketch sums up any number of encrypted packets in a few dozen bytes. Two parties that saw
//! nearly the same packets compare sketches to learn exactly where they differ.
//!
//! ```
//! use sidekick_quack::{Difference, PowerSums};
//!
//! let sent = [0x5eed_u32, 0xfeed, 0xbead, 0xdeed];
//! let mut sender = PowerSums::new(10);
//! sender.insert_batch(&sent);
//!
//! let mut proxy = PowerSums::<u32>::new(10);
//! proxy.insert_batch(&[0x5eed, 0xbead, 0xdeed]);
//! let mut quack = Vec::new();
//! proxy.write(10, &mut quack);
//! assert_eq!(quack.len(), 48);
//!
//! let mut difference = Difference::default();
//! sender.reconcile(&PowerSums::read(&quack)?, &sent, &mut difference)?;
//! assert_eq!(difference.missing, [0xfeed]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod difference;
mod error;
mod field;
mod identifier;
mod kernel;
mod power_sums;
mod riblt;

pub use difference::Difference;
pub use error::{DecodeError, ReadError};
pub use field::MAX_THRESHOLD;
pub use identifier::{Identifier, IdentifierRule};
pub use power_sums::{Decoded, PowerSums};
pub use riblt::{MAX_SYMBOLS, PackedRiblt, Riblt};
