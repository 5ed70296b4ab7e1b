//! Counts one flow's packets on the path, in the simulator and in real runs alike.

use std::time::{Duration, Instant};

use sidekick_units::Bytes;

use crate::link::{Direction, Exposure, Fate};
use crate::outcome::Flow;
use crate::path::Lane;
use crate::traffic::{Kind, QueueDrops, Traffic};

/// Queue drops count from this long after the flow's first packet. Slow start overflows most queues
/// once, and on all but the longest paths it has ended by then.
const WARM_UP: Duration = Duration::from_secs(2);

pub(crate) struct Meter {
    pub(crate) exposure: Exposure,
    pub(crate) up: Traffic,
    pub(crate) down: Traffic,
    /// The way that the body goes.
    direction: Direction,
    counts_from: Option<Instant>,
    /// The far and the near queue on that way.
    queues: [QueueDrops; 2],
}

impl Meter {
    pub(crate) fn new(exposure: Exposure, direction: Direction) -> Self {
        Self {
            exposure,
            up: Traffic::default(),
            down: Traffic::default(),
            direction,
            counts_from: None,
            queues: Default::default(),
        }
    }

    pub(crate) fn on_sent(
        &mut self,
        now: Instant,
        lane: Lane,
        kind: Kind,
        size: Bytes,
        fate: Fate,
    ) {
        match lane {
            Lane::NearUp => self.up.add(kind, size),
            Lane::NearDown => self.down.add(kind, size),
            Lane::FarUp | Lane::FarDown | Lane::NearQueue => {}
        }
        self.count(now, lane, 1, fate);
    }

    /// Takes the fate of a packet that was at first reported as carried.
    pub(crate) fn on_late_drop(&mut self, now: Instant, lane: Lane, fate: Fate) {
        self.count(now, lane, 0, fate);
    }

    pub(crate) fn record(&self, flow: &mut Flow) {
        let [far, near] = self.queues;
        (flow.up, flow.down) = (self.up, self.down);
        flow.steady_drops = if far.share() > near.share() {
            far
        } else {
            near
        };
    }

    fn count(&mut self, now: Instant, lane: Lane, packets: u64, fate: Fate) {
        let from = *self.counts_from.get_or_insert(now + WARM_UP);
        if now >= from && lane.direction() == self.direction {
            let queue = &mut self.queues[usize::from(lane.is_near())];
            queue.packets += packets;
            queue.drops += u64::from(fate == Fate::QueueDrop);
        }
    }
}
