//! A packet that has passed authentication.

use std::net::SocketAddr;
use std::time::Instant;

use sidekick_protocol::Identifier;

use crate::seal::Header;
use crate::wire::Message;

#[derive(Debug)]
pub(super) struct Arrival {
    pub at: Instant,
    pub from: SocketAddr,
    pub header: Header,
    pub id: Identifier,
    pub message: Message,
}
