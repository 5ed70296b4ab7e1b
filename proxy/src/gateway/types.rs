//! What goes into a [`Gateway`](super::Gateway) and what comes out.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;
use sidekick_protocol::proxy::{Flow, RepairOverhead, SessionStats};
use sidekick_protocol::{Diagnosis, Rejected};

/// A captured UDP datagram.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// Its sender.
    pub source: SocketAddr,
    /// Its receiver.
    pub destination: SocketAddr,
    /// The whole UDP payload.
    pub payload: &'a [u8],
}

/// A UDP datagram to inject toward an endpoint.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a, L> {
    /// The address of the endpoint's peer, which the datagram has to bear.
    pub source: SocketAddr,
    /// The endpoint.
    pub destination: SocketAddr,
    /// The UDP payload.
    pub payload: &'a [u8],
    /// How to reach the endpoint on its link.
    pub link: L,
}

/// Caps on what endpoints can make a gateway hold and do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Sessions in all.
    pub sessions: usize,
    /// Sessions of one IP address.
    pub sessions_per_address: usize,
    /// Bytes of cached packets in all.
    pub cache_bytes: usize,
    /// Bytes of cached packets for one session, or for all the sessions of a multicast stream.
    pub cache_bytes_per_session: usize,
    /// Bytes of cached packets for the sessions of one IP address.
    pub cache_bytes_per_address: usize,
    /// New sessions a second. One address may have an eighth of them.
    pub handshakes_per_second: u32,
    /// Controls and eACKs a second from one IP address. A costly eACK counts as several.
    pub requests_per_second_per_address: u32,
    /// Bytes of repair symbols for one session, as a share of the bytes forwarded to it.
    pub repair_overhead: RepairOverhead,
}

/// One session, for an operator to look at.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SessionView {
    /// Its base connection.
    pub flow: Flow,
    /// To the endpoint and back; absent while the session is half open.
    pub round_trip: Option<Duration>,
    /// The endpoint's latest upper estimate of that time, once it has given one.
    pub latest_round_trip: Option<Duration>,
    /// What it has done so far.
    pub counts: SessionStats,
}

impl SessionView {
    /// Whether the session helps its flow, and if not, why not.
    pub fn diagnosis(&self) -> Diagnosis {
        match self.round_trip {
            Some(_) => self.counts.diagnosis(),
            None => Diagnosis::Unconfirmed,
        }
    }
}

/// Counts since a gateway started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Sessions at present.
    pub sessions: usize,
    /// Sessions ever accepted.
    pub sessions_opened: u64,
    /// Half-open sessions that were evicted for a new one.
    pub sessions_evicted: u64,
    /// Sessions ended because their flow's packets left by another link than theirs.
    pub sessions_misdirected: u64,
    /// Memory that the packet caches hold at present.
    pub cache_bytes: usize,
    /// Memory that the sessions hold besides.
    pub state_bytes: usize,
    /// Multicast streams that sessions have joined at present.
    pub groups: usize,
    /// The sum over all sessions, past and present.
    #[serde(flatten)]
    pub totals: SessionStats,
    /// Messages dropped, by cause.
    pub rejected: BTreeMap<Rejected, u64>,
}

impl Default for Limits {
    /// Sized for a small router. A session's share covers 200 Mbit/s over a 200 ms near round trip,
    /// with time for a second repair.
    fn default() -> Self {
        Self {
            sessions: 4096,
            sessions_per_address: 256,
            cache_bytes: 64 << 20,
            cache_bytes_per_session: 16 << 20,
            cache_bytes_per_address: 32 << 20,
            handshakes_per_second: 2000,
            requests_per_second_per_address: 20_000,
            repair_overhead: RepairOverhead::default(),
        }
    }
}
