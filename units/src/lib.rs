//! Sizes, rates, shares and times, as types and as people write them, and the decoder of text files.
//!
//! ```
//! use sidekick_units::{Bandwidth, Bytes, Share, parse_time};
//!
//! let rate: Bandwidth = "20 Mbit/s".parse()?;
//! assert_eq!(rate.bytes_in(parse_time("30ms")?), "75kB".parse::<Bytes>()?);
//! assert_eq!(rate * "10%".parse::<Share>()?, Bandwidth::mbit(2.0));
//! # Ok::<(), String>(())
//! ```

mod parse;
mod pasted;
mod quantity;
mod text_file;

pub use parse::{parse_multiple, parse_time, parse_time_or_seconds};
pub use pasted::{StraySign, clean_toml};
pub use quantity::{Bandwidth, Bytes, Share};
pub use text_file::{TextFileError, decode_text, line_at, read_text};
