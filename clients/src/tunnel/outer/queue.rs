//! A tunnel's payloads that wait for the outer connection, and TECC's view of them.

use std::time::{Duration, Instant};

use sidekick_congestion::TunnelReport as Report;
use sidekick_units::Bandwidth;

use super::flow_queues::{Dequeued, FlowQueues};
use crate::tunnel::flow::Flow;
use crate::tunnel::payload::Payload;

/// Reports are no more frequent than this, however short the tunnel.
const SHORTEST_CYCLE: Duration = Duration::from_millis(5);

/// A tunnel whose queue ran empty reports up to this multiple of what it carried: enough to feed a
/// probe of the outer BBR. One with a standing queue is known to carry no more.
const HEADROOM: f64 = 1.5;

/// The weight of a cycle in the average throughput. A radio link can pause for several cycles.
const WEIGHT: f64 = 0.25;

/// A cycle this many times too long contained an outage or a pause, so it is left out of the average.
const STALLED_CYCLES: u32 = 3;

#[derive(Default)]
pub(super) struct Queue {
    flows: FlowQueues,
    cycle: Option<Cycle>,
    /// The average rate at which the path has delivered or lost its datagrams, in bytes a second.
    throughput: f64,
}

/// What has happened since the last report (TECC, section 4.2.2).
struct Cycle {
    began: Instant,
    least: usize,
    fresh: usize,
    repaired: usize,
    acked_or_lost: usize,
}

impl Queue {
    pub fn size(&self) -> usize {
        self.flows.size()
    }

    pub fn push(&mut self, now: Instant, payload: Payload, flow: Flow) {
        self.cycle(now);
        self.flows.push(now, payload, flow);
    }

    pub fn pop(&mut self, now: Instant, rtt: Duration) -> Option<Dequeued> {
        let next = self.flows.pop(now, rtt)?;
        let size = self.size();
        let cycle = self.cycle(now);
        cycle.least = cycle.least.min(size);
        cycle.fresh += next.payload.bytes.len();
        Some(next)
    }

    /// See [`FlowQueues::drop_for`].
    pub fn drop_for(&mut self, flow: Flow) -> Option<usize> {
        self.flows.drop_for(flow)
    }

    pub fn on_repaired(&mut self, now: Instant, len: usize) {
        self.cycle(now).repaired += len;
    }

    /// A datagram was acknowledged or declared lost.
    pub fn on_acked_or_lost(&mut self, now: Instant, len: usize) {
        self.cycle(now).acked_or_lost += len;
    }

    /// Ends a cycle that has lasted a round trip.
    /// `allowed` is the tunnel's share of the outer pacing rate,
    /// which in a slow start or a fade is far more than the path carries.
    pub fn report(
        &mut self,
        now: Instant,
        rtt: Duration,
        min_rtt: Duration,
        allowed: Bandwidth,
    ) -> Option<Report> {
        // An outage leaves the smoothed round trip at seconds, just when reports are most needed.
        let length = rtt.min(2 * min_rtt).max(SHORTEST_CYCLE);
        let over = |cycle: &mut Cycle| now >= cycle.began + length;
        let cycle = self.cycle.take_if(over)?;
        let share = cycle.repaired as f64 / (cycle.fresh + cycle.repaired).max(1) as f64;
        let measured = cycle.acked_or_lost as f64 / (now - cycle.began).as_secs_f64();
        if now < cycle.began + STALLED_CYCLES * length {
            self.throughput += WEIGHT * (measured - self.throughput);
        }
        let gain = if cycle.least > 0 { 1.0 } else { HEADROOM };
        let carried = gain * self.throughput.max(measured);
        let rate = carried.min(allowed.bytes_per_second());
        Some(Report::new(rate as u64, cycle.least as u64, share, rtt))
    }

    fn cycle(&mut self, now: Instant) -> &mut Cycle {
        self.cycle.get_or_insert(Cycle {
            began: now,
            least: self.flows.size(),
            fresh: 0,
            repaired: 0,
            acked_or_lost: 0,
        })
    }
}
