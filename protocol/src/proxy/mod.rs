//! The proxy's end of the protocol: a stateless [`Greeter`], and a [`Session`] for each flow.
//! The sessions of a multicast stream's receivers share a [`Group`].
//!
//! The caller keeps the table of sessions and moves the packets. Whatever comes out of a `send`
//! callback goes to the flow's endpoint, from its peer's address.

mod budget;
mod cache;
mod coder;
mod counts;
mod credit;
mod effort;
mod greeter;
mod group;
mod ledger;
mod lister;
mod member;
mod meter;
mod outbox;
mod overhead;
mod packrat;
mod repairer;
mod reporter;
mod session;
mod stored;
mod without_ecn;

use std::net::SocketAddr;

use sidekick_quack::Riblt;

pub use budget::CacheBudget;
pub use counts::SessionStats;
pub use greeter::{Greeter, NoRandomness};
pub use group::Group;
pub use meter::{Carried, InterfaceTotals};
pub use overhead::RepairOverhead;
pub use session::Session;

use self::coder::Workspace;
use self::effort::Effort;
use self::stored::Workbench;
use crate::Rejected;
use crate::sketch::{Decoder, Sketch};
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
pub struct Request<'a>(Message<'a>);

/// Who should handle a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// [`Greeter::offer`].
    Offer,
    /// [`Greeter::accept`], or [`Session::accept_again`] if the flow has a session.
    Accept,
    /// [`Session::handle_request`] of the session with this ID.
    Session(u32),
}

/// Working memory that all sessions of one thread share, so that none allocates for a packet.
#[derive(Debug)]
pub struct Scratch {
    message: Vec<u8>,
    decoder: Decoder,
    answers: Vec<u8>,
    /// A group member's sketch, rebuilt for one eACK, and room to work it out.
    member: Sketch,
    spare: Riblt,
    workbench: Workbench,
    coding: Workspace,
    /// Set once a request has proved authentic.
    effort: Option<Effort>,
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
            Kind::Offer
            | Kind::Accept
            | Kind::Report
            | Kind::Verdict
            | Kind::Manifest
            | Kind::Listing
            | Kind::Symbol => {
                return Err(Rejected::Unexpected);
            }
        };
        Ok((Self(message), recipient))
    }

    /// The multicast address that an Open asks to be helped with.
    pub fn group(&self) -> Option<SocketAddr> {
        let is_open = self.0.header.kind == Kind::Open;
        Open::read(self.0.body).ok().filter(|_| is_open)?.group
    }
}

impl Scratch {
    /// The work that a session's last request took, as a number of ordinary requests. A forged or
    /// replayed one counts as none, so that a stranger cannot spend an endpoint's ration.
    pub fn take_effort(&mut self) -> u32 {
        self.effort.take().map_or(0, Effort::in_requests)
    }
}

impl Default for Scratch {
    fn default() -> Self {
        Self {
            message: Vec::new(),
            decoder: Decoder::new(),
            answers: Vec::new(),
            member: Sketch::Riblt(Riblt::new(member::SYMBOLS)),
            spare: Riblt::new(member::SYMBOLS),
            workbench: Workbench::new(),
            coding: Workspace::default(),
            effort: None,
        }
    }
}
