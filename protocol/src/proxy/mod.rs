//! The proxy's end of the protocol: a stateless [`Acceptor`], and a [`Session`] for each flow.
//! The sessions of a multicast stream's receivers share a [`Group`].
//!
//! The caller keeps the table of sessions and moves the packets. Whatever comes out of a `send`
//! callback goes to the flow's endpoint, from its peer's address.

mod acceptor;
mod cache;
mod cache_budget;
mod coder;
mod cost;
mod counts;
mod group;
mod manifest_sender;
mod member;
mod meter;
mod mtu_probe;
mod outbox;
mod overhead;
mod packed_sketch;
mod packrat;
mod quack_sender;
mod repair_budget;
mod repairer;
mod request;
mod scoreboard;
mod scratch;
mod session;

pub use acceptor::{Acceptor, NoRandomness};
pub use cache_budget::CacheBudget;
pub use counts::SessionStats;
pub use group::Group;
pub use meter::{Carried, InterfaceTotals};
pub use overhead::RepairOverhead;
pub use request::{DISCOVER_SIZE, Flow, Recipient, Request};
pub use scratch::Scratch;
pub use session::Session;

#[allow(deprecated, reason = "it keeps its released path")]
pub use crate::released::Greeter;
