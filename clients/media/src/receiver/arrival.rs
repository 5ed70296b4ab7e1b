//! A packet that has passed authentication.

use std::net::SocketAddr;
use std::time::Instant;

use sidekick_protocol::Identifier;

use crate::seal::Header;
use crate::wire::Message;

#[derive(Debug)]
pub(super) struct Arrival {
    pub(super) at: Instant,
    pub(super) from: SocketAddr,
    pub(super) header: Header,
    pub(super) id: Identifier,
    pub(super) message: Message,
}
