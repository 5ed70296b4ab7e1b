//! A message from an endpoint, and the flow that it arrived on.

use std::net::SocketAddr;

use crate::Rejected;
use crate::wire::{Kind, Message, Open};

/// The length of a Discover. No other message comes on a flow that the proxy has not written to.
pub const DISCOVER_SIZE: usize = 62;

/// A base connection, as the proxy's interface shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Flow {
    /// The end that asks for help.
    pub endpoint: SocketAddr,
    /// The other end, which knows nothing of it.
    pub peer: SocketAddr,
}

/// A message from an endpoint, parsed just enough to tell who should handle it.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a>(pub(super) Message<'a>);

/// Who should handle a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// [`Acceptor::offer`](super::Acceptor::offer).
    Offer,
    /// [`Acceptor::accept`](super::Acceptor::accept), or [`Session::accept_again`](super::Session::accept_again) if the flow has a session.
    Accept,
    /// [`Session::handle_request`](super::Session::handle_request) of the session with this ID.
    Session(u32),
}

impl<'a> Request<'a> {
    /// Parses the header.
    pub fn parse(payload: &'a [u8]) -> Result<(Self, Recipient), Rejected> {
        let message = Message::parse(payload)?;
        let recipient = match message.header.kind {
            Kind::Discover => Recipient::Offer,
            Kind::Open => Recipient::Accept,
            Kind::Control | Kind::Eack | Kind::Feedback | Kind::Close => {
                Recipient::Session(message.header.session)
            }
            _ => return Err(Rejected::Unexpected),
        };
        Ok((Self(message), recipient))
    }

    /// The multicast address that an Open asks to be helped with.
    pub fn group(&self) -> Option<SocketAddr> {
        if self.0.header.kind != Kind::Open {
            return None;
        }
        Open::read(self.0.body).ok()?.group
    }
}
