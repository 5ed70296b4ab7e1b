//! What a transport tells its controller.

use std::time::{Duration, Instant};

/// The transport's round-trip time estimates, end to end.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Rtt {
    /// The newest sample, less the time for which the peer delayed its acknowledgment.
    pub latest: Duration,
    /// The moving average.
    pub smoothed: Duration,
    /// The smallest sample.
    pub min: Duration,
}

/// One end-to-end acknowledgment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Ack {
    /// Bytes that it newly acknowledges.
    pub bytes: usize,
    /// When the newest of those packets was sent.
    pub sent_at: Instant,
    /// Bytes still in flight after it.
    pub in_flight: usize,
    /// The estimates, with its sample included.
    pub rtt: Rtt,
}

/// Packets that were declared lost together.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Loss {
    /// Their size in all.
    pub bytes: usize,
    /// When the newest of them was sent.
    pub sent_at: Instant,
    /// What is known of why.
    pub cause: Cause,
}

/// What is known of why packets were lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// End-to-end acknowledgments showed the loss, so it could be anywhere.
    Unknown,
    /// A proxy placed it on the near segment, whose queue was overflowing.
    NearQueue,
    /// A proxy placed it on the near segment, whose queue had room.
    NearLink {
        /// The round-trip time to the proxy.
        near_rtt: Duration,
    },
}

impl Rtt {
    /// Gathers the three estimates.
    pub fn new(latest: Duration, smoothed: Duration, min: Duration) -> Self {
        Self {
            latest,
            smoothed,
            min,
        }
    }
}

impl Ack {
    /// Describes an acknowledgment.
    pub fn new(bytes: usize, sent_at: Instant, in_flight: usize, rtt: Rtt) -> Self {
        Self {
            bytes,
            sent_at,
            in_flight,
            rtt,
        }
    }
}

impl Loss {
    /// Describes a loss.
    pub fn new(bytes: usize, sent_at: Instant, cause: Cause) -> Self {
        Self {
            bytes,
            sent_at,
            cause,
        }
    }
}
