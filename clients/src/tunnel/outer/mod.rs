//! The outer connection and the tunnels on it. Once a tunnel is open, both ends do the same.

mod ack_delay;
mod admit;
mod codel;
mod flow_queues;
mod queue;
mod receive;
mod repair;
mod resequencer;
mod send;
mod state;

pub(super) use state::{Budgets, OuterConnection, OuterEvent};
