//! A sliding-window random linear code over GF(256), in the manner of RFC 8681.
//!
//! Source packets travel unchanged. A repair symbol is a linear combination of a window of them,
//! and stands in for any one packet of that window. Nothing here does I/O or reads a clock.
//!
//! ```
//! use sidekick_coding::{Decoder, Encoder, SymbolId};
//!
//! let packets: [&[u8]; 3] = [b"first", b"the second", b"third"];
//! let id = SymbolId { first: 100, count: 3, key: 7 };
//! let mut encoder = Encoder::default();
//! let symbol = encoder.encode(id.key, packets.iter().map(|&packet| [packet, &[]]));
//!
//! let mut decoder = Decoder::default();
//! decoder.add_packet(100, packets[0]);
//! decoder.add_packet(102, packets[2]);
//! decoder.add_symbol(id, symbol)?;
//! assert_eq!(decoder.poll_recovered(), Some((101, packets[1])));
//! assert_eq!(decoder.poll_recovered(), None);
//! # Ok::<(), sidekick_coding::SymbolError>(())
//! ```

mod coefficients;
mod combination;
mod decoder;
mod encoder;
mod error;
mod field;
mod kernel;
mod symbol;

pub use decoder::Decoder;
pub use encoder::Encoder;
pub use error::SymbolError;
pub use symbol::{MAX_PACKET_SIZE, MAX_WINDOW, SymbolId};
