//! The outer connection and the tunnels on it. Once a tunnel is open, both ends do the same.

mod ack_delay;
mod queue;
mod receive;
mod resequencer;
mod send;
mod state;

pub(super) use state::{OuterConnection, OuterEvent};
