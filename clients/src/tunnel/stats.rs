//! Measurements of one end of a tunnel connection.

use std::time::Duration;

use serde::Serialize;

use crate::connection::EcnStats;

/// Waits are counted in steps of about 4%, from a microsecond to a minute.
const STEPS_PER_DOUBLING: f64 = 16.0;
const STEPS: usize = 26 * STEPS_PER_DOUBLING as usize;

/// What one end has carried, over all the tunnels of a connection.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Payloads sent for the first time.
    pub sent: u64,
    /// Payloads sent again.
    pub repaired: u64,
    /// Payloads lost, and not to be sent again.
    pub lost: u64,
    /// Payloads dropped because the queue was full.
    pub overflowed: u64,
    /// Payloads dropped because they were too large for a datagram.
    pub oversized: u64,
    /// Payloads received.
    pub received: u64,
    /// The bytes of the payloads sent for the first time.
    pub sent_bytes: u64,
    /// The bytes of the payloads received.
    pub received_bytes: u64,
    /// Repair symbols sent.
    pub symbols: u64,
    /// Lost payloads that repair symbols recovered at this end.
    pub recovered: u64,
    /// Payloads dropped because their flow's queue had stood for too long.
    pub aqm_dropped: u64,
    /// Payloads marked CE for the same reason.
    pub aqm_marked: u64,
    /// Datagrams, capsules and IP packets dropped because they were malformed or unknown.
    pub malformed: u64,
    /// IP packets dropped because their source was not the client's.
    pub foreign_source: u64,
    /// IP packets dropped because the guard or the request's scope excludes their destination.
    pub prohibited: u64,
    /// IP packets dropped because no client has their destination, or they must stay on their link.
    pub unrouted: u64,
    /// The wait in the queue that 95% of the payloads stayed under.
    pub queue_delay_p95_seconds: f64,
    /// The smoothed round-trip time of the tunnel.
    pub rtt_seconds: f64,
    /// At a client, from its first packet until it could ask for a tunnel.
    pub connect_seconds: Option<f64>,
    /// ECN on the outer connection.
    pub ecn: EcnStats,
}

impl Stats {
    /// Adds the counts of another connection.
    pub(super) fn add_counts(&mut self, other: &Self) {
        self.sent += other.sent;
        self.repaired += other.repaired;
        self.lost += other.lost;
        self.overflowed += other.overflowed;
        self.oversized += other.oversized;
        self.received += other.received;
        self.sent_bytes += other.sent_bytes;
        self.received_bytes += other.received_bytes;
        self.symbols += other.symbols;
        self.recovered += other.recovered;
        self.aqm_dropped += other.aqm_dropped;
        self.aqm_marked += other.aqm_marked;
        self.malformed += other.malformed;
        self.foreign_source += other.foreign_source;
        self.prohibited += other.prohibited;
        self.unrouted += other.unrouted;
    }
}

/// The running counts behind [`Stats`].
pub(super) struct StatsRecorder {
    pub counts: Stats,
    waits: Box<[u64; STEPS]>,
}

impl StatsRecorder {
    pub fn new() -> Self {
        Self {
            counts: Stats::default(),
            waits: Box::new([0; STEPS]),
        }
    }

    pub fn on_sent(&mut self, len: usize, waited: Duration) {
        self.counts.sent_bytes += len as u64;
        self.counts.sent += 1;
        let step = (waited.as_secs_f64() * 1e6).log2() * STEPS_PER_DOUBLING;
        self.waits[(step.round() as usize).min(STEPS - 1)] += 1;
    }

    pub fn stats(&self, rtt: Duration) -> Stats {
        let mut longer = 0;
        let step = self.waits.iter().rposition(|count| {
            longer += count;
            longer > self.counts.sent / 20
        });
        let micros = step.map_or(0.0, |step| (step as f64 / STEPS_PER_DOUBLING).exp2());
        Stats {
            queue_delay_p95_seconds: micros / 1e6,
            rtt_seconds: rtt.as_secs_f64(),
            ..self.counts.clone()
        }
    }
}
