//! When a receiver acknowledges: the ACK frequency extension (draft-ietf-quic-ack-frequency), and
//! TACK (Li et al., 2021) on top of it.
//!
//! A [`Sender`] works out a [`Request`], which the transport carries to the peer's [`Receiver`].
//! Between two TACK ends it also carries [`Stamp`]s with the data and [`Feedback`] with the ACKs.

mod frequency;
mod gaps;
mod meter;
mod policy;
mod receiver;
mod sender;
mod thinning;
mod timing;

use std::time::Duration;

pub use crate::released::Credit;
pub use frequency::Conditions;
pub use policy::{AckPolicy, UnknownPolicy};
pub use receiver::{ReceiveWindow, Receiver};
pub use sender::{Peer, Sender};
pub use thinning::Thinning;

/// The shortest delay that a peer may ask for: what an event loop's timers can keep.
pub const MIN_DELAY: Duration = Duration::from_millis(1);
/// The draft's bound on a requested delay, which is that of `max_ack_delay`.
const DELAY_LIMIT: Duration = Duration::from_millis(1 << 14);

/// What an ACK_FREQUENCY frame asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// A request replaces those with lower numbers.
    pub sequence: u64,
    /// An ACK is due after more than this many ack-eliciting packets.
    pub threshold: u64,
    /// An ACK is due this long after the first of them.
    pub max_delay: Duration,
    /// An ACK is due once a packet is missing this far below the newest. Zero means never.
    pub reordering: u64,
}

/// A request that the draft does not allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the requested ACK delay is under min_ack_delay, or 2^14 ms or more")]
pub struct InvalidRequest;

/// What a TACK sender adds to a few of its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// The sender's clock, in microseconds modulo 2^30.
    pub time: u64,
    /// How many old ranges each ACK is to repeat.
    pub ranges: u64,
}

/// What a TACK receiver adds to its ACKs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feedback {
    /// The stamp with the least one-way delay since the last feedback.
    pub echo: u64,
    /// How long ago it arrived.
    pub held: Duration,
    /// Bytes a second that arrived over two ACK intervals, or zero if that is not yet known.
    pub rate: u64,
}
