//! One flow's queue drops, once its start is over.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::link::{Direction, Fate};
use crate::path::Lane;

/// Slow start overflows most queues once. On all but the longest paths it has ended by this time.
const WARM_UP: Duration = Duration::from_secs(2);

/// What became of one flow's packets at one queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueDrops {
    /// Packets offered to the queue.
    pub packets: u64,
    /// Packets that it dropped.
    pub drops: u64,
}

/// Counts at the two queues on the body's way, from [`WARM_UP`] after the flow's first packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DropCounter {
    direction: Direction,
    counts_from: Option<Instant>,
    near: QueueDrops,
    far: QueueDrops,
}

impl QueueDrops {
    /// Drops over packets, or zero if there were no packets.
    pub fn share(&self) -> f64 {
        self.drops as f64 / self.packets.max(1) as f64
    }
}

impl DropCounter {
    pub(crate) fn new(direction: Direction) -> Self {
        Self {
            direction,
            counts_from: None,
            near: QueueDrops::default(),
            far: QueueDrops::default(),
        }
    }

    pub(crate) fn on_sent(&mut self, now: Instant, lane: Lane, fate: Fate) {
        if let Some(counts) = self.counts(now, lane) {
            counts.packets += 1;
            counts.drops += u64::from(fate == Fate::QueueDrop);
        }
    }

    /// Takes the fate of a packet that was at first reported as carried.
    pub(crate) fn on_late_drop(&mut self, now: Instant, lane: Lane, fate: Fate) {
        if let Some(counts) = self.counts(now, lane) {
            counts.drops += u64::from(fate == Fate::QueueDrop);
        }
    }

    /// The counts of the queue that dropped the greater share.
    pub(crate) fn worst(&self) -> QueueDrops {
        if self.far.share() > self.near.share() {
            self.far
        } else {
            self.near
        }
    }

    fn counts(&mut self, now: Instant, lane: Lane) -> Option<&mut QueueDrops> {
        let from = *self.counts_from.get_or_insert(now + WARM_UP);
        match lane {
            _ if now < from || lane.direction() != self.direction => None,
            Lane::NearUp | Lane::NearDown | Lane::NearQueue => Some(&mut self.near),
            Lane::FarUp | Lane::FarDown => Some(&mut self.far),
        }
    }
}
