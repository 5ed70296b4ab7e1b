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
    /// The wait in the queue that 95% of the payloads stayed under.
    pub queue_delay_p95_seconds: f64,
    /// The smoothed round-trip time of the tunnel.
    pub rtt_seconds: f64,
    /// At a client, from its first packet until it could ask for a tunnel.
    pub connect_seconds: Option<f64>,
    /// ECN on the outer connection.
    pub ecn: EcnStats,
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

    pub fn on_sent(&mut self, waited: Duration) {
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
