//! What an endpoint has seen of its proxy.

use serde::Serialize;

use crate::LossReasons;

/// Counts over the life of an [`Endpoint`](crate::Endpoint).
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Where things stand with the proxy.
    pub status: Status,
    /// Sessions established; more than one means that the proxy was lost and found again.
    pub sessions: u64,
    /// The smoothed round-trip time to the proxy, in milliseconds.
    pub near_rtt_ms: Option<f64>,
    /// Sidekick messages sent.
    pub messages_sent: u64,
    /// Their UDP payload bytes.
    pub message_bytes_sent: u64,
    /// Sidekick messages received and accepted.
    pub messages_received: u64,
    /// Their UDP payload bytes.
    pub message_bytes_received: u64,
    /// Messages dropped as malformed, forged, replayed or out of place.
    pub messages_rejected: u64,
    /// Help for what was sent.
    pub robin: RobinStats,
    /// Help for what was received.
    pub packrat: PackratStats,
}

/// Where things stand with the proxy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    /// None has answered.
    #[default]
    Searching,
    /// A session is established.
    Assisted,
    /// The proxy has stopped answering, and the search has resumed.
    Silent,
    /// The proxy's claims proved false, so it was dropped.
    Distrusted,
    /// Assistance is off.
    Off,
}

/// Counts of Robin's work.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RobinStats {
    /// quACKs received.
    pub quacks: u64,
    /// Packets that they showed to have reached the proxy.
    pub delivered: u64,
    /// Packets that they showed to be lost.
    pub losses: u64,
    /// Those of the losses that were put down to a full queue.
    pub congestion_losses: u64,
    /// The packets lost before the proxy, by cause.
    pub loss_reasons: LossReasons,
    /// Those of the losses that reached the proxy after all.
    pub late_arrivals: u64,
    /// Those of the losses that the peer acknowledged, though the proxy never reported them.
    pub contradictions: u64,
    /// Times that even a whole quACK did not decode.
    pub resets: u64,
    /// Packets that left the congestion window on a quACK, ahead of their acknowledgment.
    pub advanced: u64,
    /// Times that this stopped, because the last hop lost or queued packets.
    pub fallbacks: u64,
    /// This flow's bytes to the proxy, over the times when it told of other traffic.
    pub own_bytes: u64,
    /// The other traffic's bytes, in the same direction and over the same times.
    pub neighbour_bytes: u64,
}

/// Counts of Packrat's work.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PackratStats {
    /// eACKs sent, and the Feedbacks that take their place under coded repair.
    pub eacks: u64,
    /// Their UDP payload bytes.
    pub eack_bytes: u64,
    /// Packets that the proxy found to be lost after it.
    pub losses: u64,
    /// The same, by cause.
    pub loss_reasons: LossReasons,
    /// Missing packets that were decoded, or that arrived after a repair was asked for.
    pub repaired: u64,
    /// Those of them that were decoded from repair symbols.
    pub decoded: u64,
    /// Whole repair symbols received.
    pub symbols: u64,
    /// Gaps revealed at once, because the near segment was congested or holding them would not
    /// help.
    pub gaps_forgone: u64,
    /// Gaps revealed because the proxy had never seen their packets.
    pub gaps_unfillable: u64,
    /// Gaps revealed because no repair came in time.
    pub gaps_expired: u64,
    /// eACKs that had too few symbols.
    pub decode_failures: u64,
    /// Times that even a whole eACK did not decode, or that too much was missing to repair.
    pub resets: u64,
    /// This flow's bytes from the proxy, over the times when it told of other traffic.
    pub own_bytes: u64,
    /// The other traffic's bytes, in the same direction and over the same times.
    pub neighbour_bytes: u64,
}
