//! The HTTP/3 client.

mod carrier;
mod dial;
mod exchange;
mod fetch;

pub(crate) use carrier::{Carrier, CarrierEvent};
pub use dial::{ClientConnection, download};
pub use fetch::Fetch;
