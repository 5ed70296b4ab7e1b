//! The state of a run over time.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::transfer::{self, Transfer};
use super::world::World;
use crate::Error;
use crate::scenario::Scenario;
use crate::variant::Variant;

/// Several samples to a round trip on the named paths.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

/// One flow and the four queues at one moment.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Sample {
    /// What ran.
    pub variant: Variant,
    /// Zero for the measured flow, then the rivals in order of name.
    pub flow: usize,
    /// Since the start of the run.
    pub seconds: f64,
    /// Body bytes that have arrived in order.
    pub delivered_bytes: u64,
    /// The sender's congestion window.
    pub window_bytes: Option<u64>,
    /// The sender's smoothed round-trip time.
    pub rtt_seconds: Option<f64>,
    /// The sender's least recent round-trip time by TACK's one-way delays.
    pub tack_min_rtt_seconds: Option<f64>,
    /// QUIC datagrams that the client has put on the near link.
    pub up_packets: u64,
    /// Those from the server that the gateway has put on it.
    pub down_packets: u64,
    /// Packets that the sender has declared lost.
    pub lost_packets: Option<u64>,
    /// What ended the sender's slow start, once something has.
    pub slow_start_exit: Option<&'static str>,
    /// Packets that the four queues have dropped.
    pub queue_drops: u64,
    /// Queued at the client.
    pub near_up_bytes: u64,
    /// Queued at the gateway, toward the client.
    pub near_down_bytes: u64,
    /// Queued at the gateway, toward the server.
    pub far_up_bytes: u64,
    /// Queued at the server.
    pub far_down_bytes: u64,
}

/// `scenario` already has the variant's settings.
pub(super) fn run(scenario: &Scenario, variant: Variant, seed: u64) -> Result<Vec<Sample>, Error> {
    let mut world = transfer::world(scenario, variant, seed)?;
    let (mut now, limit) = (world.start, world.start + scenario.work.time_limit);
    let mut samples = Vec::new();
    while world.is_running() && now < limit {
        now = limit.min(now + SAMPLE_INTERVAL);
        world.run_until(now)?;
        samples.extend((0..world.flows.len()).map(|flow| Sample::new(&world, variant, flow, now)));
    }
    Ok(samples)
}

impl Sample {
    fn new(world: &World<Transfer>, variant: Variant, flow: usize, now: Instant) -> Self {
        let [near_up, near_down, far_up, far_down] = world.network.path().backlogs(now);
        let (queue_drops, _) = world.network.path().stats().drops();
        let (transfer, meter) = (&world.flows[flow], &world.network.flows[flow].meter);
        let sender = transfer.sender_stats();
        Self {
            variant,
            flow,
            seconds: (now - world.start).as_secs_f64(),
            delivered_bytes: transfer.arrived(),
            window_bytes: sender.as_ref().map(|stats| stats.window_bytes),
            rtt_seconds: sender.as_ref().map(|stats| stats.rtt.as_secs_f64()),
            tack_min_rtt_seconds: sender.as_ref().and_then(|s| s.acks?.min_rtt_seconds),
            up_packets: meter.up.base.packets,
            down_packets: meter.down.base.packets,
            lost_packets: sender.as_ref().map(|stats| stats.packets_lost),
            slow_start_exit: sender.and_then(|stats| Some(stats.slow_start_exit?.reason)),
            queue_drops,
            near_up_bytes: near_up.0,
            near_down_bytes: near_down.0,
            far_up_bytes: far_up.0,
            far_down_bytes: far_down.0,
        }
    }
}
