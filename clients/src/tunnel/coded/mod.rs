//! Coded repair between our own ends.
//!
//! Payloads travel in numbered segments. Repair symbols recover most lost ones without a round
//! trip, and the rest are sent again. Each segment names the one before it in its flow, so the
//! receiver restores the order of each flow and never holds one for another.

mod message;
mod order;
mod rate;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

pub(super) use message::{MAX_PAYLOAD, Message, OVERHEAD};
pub(super) use rate::LossMeter;
pub(super) use receiver::Receiver;
pub(super) use sender::{Conditions, Sender};
