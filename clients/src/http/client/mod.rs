//! The HTTP/3 client, and its fallback to TCP.

mod carrier;
mod dial;
mod download;
mod exchange;
mod fetch;
mod race;
mod requests;
mod tcp;

pub(crate) use carrier::{Carrier, CarrierEvent};
pub use dial::ClientConnection;
pub use download::download;
pub use fetch::Fetch;
pub use race::{Contender, Race};
pub use requests::RequestId;
pub use tcp::TcpConnection;
