//! The path: client, near link, gateway, far link, server.

use std::hash::Hash;
use std::time::Instant;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use sidekick_units::Bytes;

use crate::link::{Direction, Exposure, Fate, HasEcn, Interruptions, Link, LinkStats, Medium};
use crate::scenario::Scenario;

/// One direction of one of the two links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    NearUp,
    NearDown,
    FarUp,
    FarDown,
    /// The queue of `NearDown` alone, where it lies before the proxy's capture.
    NearQueue,
}

/// Counts for each direction of each link.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PathStats {
    /// From the client to the gateway.
    pub near_up: LinkStats,
    /// From the gateway to the client.
    pub near_down: LinkStats,
    /// From the gateway to the server.
    pub far_up: LinkStats,
    /// From the server to the gateway.
    pub far_down: LinkStats,
}

pub(crate) struct Path<P> {
    links: [Link<P>; 4],
    /// Takes the place of `NearDown`'s queue and rate, if they lie before the capture.
    near_queue: Option<Link<P>>,
    /// What the two near lanes share, if they do.
    medium: Option<Medium<P>>,
    /// The seeds of the near and far links' handovers, until the first packet starts their clock.
    handover_seeds: Option<[u64; 2]>,
}

impl Lane {
    const LINKS: [Self; 4] = [Self::NearUp, Self::NearDown, Self::FarUp, Self::FarDown];

    pub(crate) fn is_near(self) -> bool {
        !matches!(self, Self::FarUp | Self::FarDown)
    }

    pub(crate) fn is_from_gateway(self) -> bool {
        matches!(self, Self::NearDown | Self::FarUp)
    }

    pub(crate) fn direction(self) -> Direction {
        match self {
            Self::NearUp | Self::FarUp => Direction::Up,
            Self::NearDown | Self::FarDown | Self::NearQueue => Direction::Down,
        }
    }
}

impl PathStats {
    /// Queue drops and random drops, over the whole path.
    pub fn drops(&self) -> (u64, u64) {
        let lanes = self.lanes();
        let queue = lanes.iter().map(|lane| lane.queue_drops).sum();
        let random = lanes.iter().map(|lane| lane.random_drops).sum();
        (queue, random)
    }

    /// Packets lost in handovers and outages, over the whole path.
    pub fn outage_drops(&self) -> u64 {
        self.lanes().iter().map(|lane| lane.outage_drops).sum()
    }

    /// Packets marked CE, over the whole path.
    pub fn ce_marks(&self) -> u64 {
        self.lanes().iter().map(|lane| lane.ce_marks).sum()
    }

    /// Packets dropped for being ECN-capable, over the whole path.
    pub fn ecn_drops(&self) -> u64 {
        self.lanes().iter().map(|lane| lane.ecn_drops).sum()
    }

    pub(crate) fn lanes(&self) -> [LinkStats; 4] {
        [self.near_up, self.near_down, self.far_up, self.far_down]
    }
}

impl<P: Clone + HasEcn> Path<P> {
    pub(crate) fn new(scenario: &Scenario, seed: u64) -> Self {
        let mut seeds = Rng::with_seed(seed);
        Self::with_seeds(scenario, Lane::LINKS.map(|_| seeds.u64(..)), seeds)
    }

    /// One path for each receiver of a stream. They lose packets independently, and have their
    /// handovers together.
    pub(crate) fn for_receivers(scenario: &Scenario, receivers: usize, seed: u64) -> Vec<Self> {
        let mut seeds = Rng::with_seed(seed);
        let (far_down, far_up) = (seeds.u64(..), seeds.u64(..));
        let path = |_| {
            let links = [seeds.u64(..), seeds.u64(..), far_up, far_down];
            Self::with_seeds(scenario, links, Rng::with_seed(!seed))
        };
        (0..receivers).map(path).collect()
    }

    fn with_seeds(scenario: &Scenario, link_seeds: [u64; 4], mut seeds: Rng) -> Self {
        let links = Lane::LINKS.map(|lane| {
            let spec = if lane.is_near() {
                &scenario.near
            } else {
                &scenario.far
            };
            let seed = link_seeds[lane as usize];
            Link::new(spec, lane.direction(), scenario.bdp(), seed).with_ecn()
        });
        let near = &scenario.near;
        let near_queue = scenario.proxy.after_queue.then(|| {
            let seed = link_seeds[Lane::NearDown as usize];
            Link::new(&near.queue_alone(), Direction::Down, scenario.bdp(), seed).with_ecn()
        });
        let shared = |wifi| Medium::new(wifi, near, scenario.bdp(), seeds.u64(..));
        let medium = near.medium.map(shared);
        Self {
            links,
            near_queue,
            medium,
            handover_seeds: Some([seeds.u64(..), seeds.u64(..)]),
        }
    }

    /// Handovers and outages count from the first call, or else from the first packet.
    pub(crate) fn start(&mut self, now: Instant) {
        if let Some([near, far]) = self.handover_seeds.take() {
            for (link, seed) in self.links.iter_mut().zip([near, near, far, far]) {
                link.set_interruptions(Interruptions { start: now, seed });
            }
        }
    }

    /// Offers a packet whose `size` includes its IP and UDP headers. `flow` is its 5-tuple.
    pub(crate) fn send(
        &mut self,
        now: Instant,
        lane: Lane,
        flow: impl Hash,
        packet: P,
        size: Bytes,
        exposure: Exposure,
    ) -> Fate {
        self.start(now);
        match (&mut self.medium, lane) {
            (Some(medium), Lane::NearUp | Lane::NearDown) => {
                medium.run(now, &mut self.links);
                let link = (lane.direction(), &mut self.links[lane as usize]);
                medium.send(now, link, packet, size, exposure)
            }
            _ => self
                .entrance(lane)
                .send_in_flow(now, flow, packet, size, exposure),
        }
    }

    /// The packets on `lane` that were reported as carried and then were not, since the last call.
    pub(crate) fn take_late_drops(&mut self, lane: Lane) -> Vec<(P, Fate)> {
        let mut drops = self.link(lane).take_late_drops();
        drops.extend(self.entrance(lane).take_late_drops());
        drops
    }

    /// Whether packets for `NearDown` first arrive on `NearQueue`, and then need [`Self::propagate`].
    pub(crate) fn queues_before_capture(&self) -> bool {
        self.near_queue.is_some()
    }

    /// Takes a packet that has arrived on `NearQueue` on to the client.
    pub(crate) fn propagate(&mut self, now: Instant, packet: P, exposure: Exposure) {
        self.link(Lane::NearDown).propagate(now, packet, exposure);
    }

    /// The next packet that has arrived on `lane` by `now`.
    pub(crate) fn poll_arrival(&mut self, now: Instant, lane: Lane) -> Option<P> {
        if let Some(medium) = &mut self.medium {
            medium.run(now, &mut self.links);
        }
        self.link(lane).poll_arrival(now)
    }

    /// When and where to poll next. A shared medium or a queue may then only start a transmission.
    pub(crate) fn next_arrival(&self) -> Option<(Instant, Lane)> {
        let transmission = self.medium.as_ref().and_then(Medium::poll_timeout);
        self.links
            .iter()
            .zip(Lane::LINKS)
            .chain(self.near_queue.iter().zip([Lane::NearQueue]))
            .filter_map(|(link, lane)| Some((link.poll_timeout()?, lane)))
            .chain(transmission.map(|at| (at, Lane::NearDown)))
            .min_by_key(|(at, _)| *at)
    }

    /// Queue depths, in the order of `Lane::LINKS`.
    pub(crate) fn backlogs(&self, now: Instant) -> [Bytes; 4] {
        let mut backlogs = self.links.each_ref().map(|link| link.backlog(now));
        if let Some(medium) = &self.medium {
            backlogs[..2].copy_from_slice(&medium.backlogs());
        }
        if let Some(queue) = &self.near_queue {
            backlogs[Lane::NearDown as usize] = queue.backlog(now);
        }
        backlogs
    }

    pub(crate) fn stats(&self) -> PathStats {
        let [near_up, mut near_down, far_up, far_down] = self.links.each_ref().map(Link::stats);
        if let Some(queue) = self.near_queue.as_ref().map(Link::stats) {
            (near_down.packets, near_down.queue_drops) = (queue.packets, queue.queue_drops);
            near_down.ce_marks = queue.ce_marks;
        }
        PathStats {
            near_up,
            near_down,
            far_up,
            far_down,
        }
    }

    /// The link whose queue a packet for `lane` joins.
    fn entrance(&mut self, lane: Lane) -> &mut Link<P> {
        match lane {
            Lane::NearDown if self.queues_before_capture() => self.link(Lane::NearQueue),
            _ => self.link(lane),
        }
    }

    fn link(&mut self, lane: Lane) -> &mut Link<P> {
        match lane {
            Lane::NearQueue => self
                .near_queue
                .as_mut()
                .expect("only a path with that queue has its lane"),
            _ => &mut self.links[lane as usize],
        }
    }
}
