//! Measurements of one connection.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Serialize, Serializer};
use sidekick_congestion::ecn;
use sidekick_units::Bandwidth;

/// One end's view of a connection. Loss, round-trip time and window describe what that end sends.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The other end.
    pub peer: SocketAddr,
    /// From the first packet to the last byte of a body or the end of the response.
    #[serde(rename = "elapsed_seconds", serialize_with = "seconds")]
    pub elapsed: Duration,
    /// Body bytes received or acknowledged, over `elapsed`.
    pub goodput_bits_per_second: f64,
    /// Body bytes handed to the transport.
    pub body_bytes_sent: u64,
    /// Those of them that were acknowledged, or dropped because the peer stopped the stream.
    pub body_bytes_acked: u64,
    /// Body bytes handed to the sink.
    pub body_bytes_received: u64,
    /// QUIC packets sent.
    pub packets_sent: u64,
    /// QUIC packets received.
    pub packets_received: u64,
    /// Packets declared lost.
    pub packets_lost: u64,
    /// Packets whose data was sent again.
    pub packets_retransmitted: u64,
    /// Packets declared lost and then acknowledged.
    pub spurious_losses: u64,
    /// Bytes of QUIC packets sent.
    pub bytes_sent: u64,
    /// Bytes of QUIC packets received.
    pub bytes_received: u64,
    /// The smoothed round-trip time.
    #[serde(rename = "rtt_seconds", serialize_with = "seconds")]
    pub rtt: Duration,
    /// The least round-trip time; zero before the first sample.
    #[serde(rename = "min_rtt_seconds", serialize_with = "seconds")]
    pub min_rtt: Duration,
    /// The largest UDP payload that the path is known to carry from this end.
    pub datagram_bytes: usize,
    /// The congestion window.
    pub window_bytes: u64,
    /// The flow-control window that this end grants.
    pub receive_window_bytes: u64,
    /// When and why slow start ended; `None` until then, and under the stack's own controllers.
    pub slow_start_exit: Option<SlowStartEnd>,
    /// Where a slow start that only logs would have ended.
    pub logged_exit: Option<SlowStartEnd>,
    /// The lost packets that no proxy placed, by reason; `None` unless `auto` or `bbr` sends.
    pub loss_reasons: Option<sidekick_protocol::LossReasons>,
    /// From the first packet to each of the first thousand megabytes received or acknowledged.
    #[serde(rename = "megabyte_seconds", serialize_with = "all_seconds")]
    pub megabytes: Vec<Duration>,
    /// What the ACK policy did; `None` under the standard one.
    pub acks: Option<AckStats>,
    /// ECN in both directions.
    pub ecn: EcnStats,
    /// What a proxy did for the connection; `None` with assistance off.
    pub assist: Option<sidekick_protocol::Stats>,
}

impl Stats {
    /// Body bytes received or acknowledged, over `elapsed`.
    pub fn goodput(&self) -> Bandwidth {
        Bandwidth(self.goodput_bits_per_second)
    }
}

/// One end's use of the ACK frequency extension.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AckStats {
    /// Requests made of the peer; none if it lacks the extension.
    pub requests_sent: u64,
    /// The peer's requests that were taken up.
    pub requests_received: u64,
    /// The longest that the peer was last asked to delay an ACK.
    pub interval_seconds: Option<f64>,
    /// ACKs that came with TACK's feedback.
    pub feedback_received: u64,
    /// The least recent round-trip time by the peer's one-way delays.
    pub min_rtt_seconds: Option<f64>,
}

impl AckStats {
    pub(crate) fn of(stats: quiche::sidekick::AckStats) -> Self {
        Self {
            requests_sent: stats.request.map_or(0, |newest| newest.sequence + 1),
            requests_received: stats.requests_received,
            interval_seconds: stats.request.map(|newest| newest.max_delay.as_secs_f64()),
            feedback_received: stats.feedback_received,
            min_rtt_seconds: stats.min_rtt.map(|rtt| rtt.as_secs_f64()),
        }
    }
}

/// One end's use of ECN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct EcnStats {
    /// Of the path that this end sends on: `off`, `testing`, `unknown`, `capable` or `failed`.
    pub state: &'static str,
    /// Why it failed: `no-counts`, `bleached`, `remarked`, `miscounted`, `dropped` or `all-ce`.
    pub failure: Option<&'static str>,
    /// Packets sent with ECT(0).
    pub sent_ect0: u64,
    /// Those that the peer reported as arriving unchanged.
    pub reported_ect0: u64,
    /// Those that it reported as CE.
    pub reported_ce: u64,
    /// Packets received with ECT(0).
    pub received_ect0: u64,
    /// Packets received with ECT(1).
    pub received_ect1: u64,
    /// Packets received with CE.
    pub received_ce: u64,
}

impl EcnStats {
    pub(crate) fn of(stats: ecn::Stats) -> Self {
        Self {
            state: stats.state.name(),
            failure: stats.state.failure().map(ecn::Failure::name),
            sent_ect0: stats.marked,
            reported_ect0: stats.reported.ect0,
            reported_ce: stats.reported.ce,
            received_ect0: stats.received.ect0,
            received_ect1: stats.received.ect1,
            received_ce: stats.received.ce,
        }
    }
}

/// The end of a slow start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SlowStartEnd {
    /// The time since this end's first packet.
    #[serde(rename = "seconds", serialize_with = "seconds")]
    pub after: Duration,
    /// `loss`, `delay`, `chokepoint` or `plateau`.
    pub reason: &'static str,
    /// The congestion window just before.
    pub window_bytes: u64,
}

fn all_seconds<S: Serializer>(times: &[Duration], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(times.iter().map(Duration::as_secs_f64))
}

fn seconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}
