//! Simulated datagrams on the path, and the counts kept of them.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Instant;

use sidekick::{Codepoint, Route};

use super::deadlines::Deadlines;
use crate::ip::Family;
use crate::link::{Direction, Exposure, Fate, HasEcn};
use crate::meter::Meter;
use crate::path::{Lane, Path};
use crate::scenario::Scenario;
use crate::traffic::{Kind, fingerprint};

/// A short header, a STREAM frame of one byte and the tag. A smaller datagram holds only an ACK,
/// which nobody resends.
const MIN_DATA_SIZE: usize = 35;

#[derive(Clone, Debug)]
pub(super) struct Packet {
    /// The index of its transfer, or of its stream's receiver.
    pub(super) flow: usize,
    pub(super) kind: Kind,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) ecn: Codepoint,
    pub(super) payload: Vec<u8>,
}

pub(super) struct Network {
    /// Transfers share one path. Each receiver of a stream has its own, but the far link of the
    /// first serves them all.
    paths: Vec<Path<Packet>>,
    /// By index in `paths`.
    arrivals: Deadlines<usize>,
    /// One for each transfer.
    pub(super) flows: Vec<FlowState>,
    family: Family,
    /// The way that bodies go.
    direction: Direction,
}

pub(super) struct FlowState {
    pub(super) meter: Meter,
    is_tunnelled: bool,
    /// The sender's data packets that were dropped, and that no repair has replaced.
    pub(super) missing: HashSet<u64>,
}

impl Packet {
    /// A packet that goes from `route.local` to `route.peer`.
    pub(super) fn new(flow: usize, route: Route, ecn: Codepoint, payload: &[u8]) -> Self {
        Self {
            flow,
            kind: Kind::of(payload),
            source: route.local,
            destination: route.peer,
            ecn,
            payload: payload.to_vec(),
        }
    }

    /// The route as its receiver sees it.
    pub(super) fn route(&self) -> Route {
        Route {
            local: self.destination,
            peer: self.source,
        }
    }
}

impl HasEcn for Packet {
    fn ecn(&self) -> Codepoint {
        self.ecn
    }

    fn set_ecn(&mut self, codepoint: Codepoint) {
        self.ecn = codepoint;
    }
}

impl Network {
    pub(super) fn new(scenario: &Scenario, seed: u64, start: Instant) -> Self {
        let (mut paths, plans) = match &scenario.media {
            Some(media) => (
                Path::for_receivers(scenario, media.receivers(), seed),
                Vec::new(),
            ),
            None => (vec![Path::new(scenario, seed)], scenario.flows()),
        };
        paths.iter_mut().for_each(|path| path.start(start));
        let flows = plans.into_iter().map(|plan| FlowState {
            meter: Meter::new(plan.exposure, scenario.work.direction),
            is_tunnelled: plan.tunnel.is_some(),
            missing: HashSet::new(),
        });
        Self {
            paths,
            arrivals: Deadlines::new(),
            flows: flows.collect(),
            family: scenario.family,
            direction: scenario.work.direction,
        }
    }

    /// The path of the measured flow, or of a stream's first receiver.
    pub(super) fn path(&self) -> &Path<Packet> {
        &self.paths[0]
    }

    pub(super) fn send(&mut self, now: Instant, lane: Lane, packet: Packet) -> Fate {
        let index = if lane.is_near() {
            packet.flow.min(self.paths.len() - 1)
        } else {
            0
        };
        for (dropped, fate) in self.paths[index].take_late_drops(lane) {
            let data = self.data_fingerprint(lane, &dropped);
            if let Some(flow) = self.flows.get_mut(dropped.flow) {
                flow.meter.on_late_drop(now, lane, fate);
                flow.missing.extend(data);
            }
        }
        let (data, exposure) = (self.data_fingerprint(lane, &packet), self.exposure(&packet));
        let (kind, size) = (packet.kind, self.family.packet_size(packet.payload.len()));
        let (tuple, identity) = (
            (packet.source, packet.destination),
            fingerprint(&packet.payload),
        );
        let flow = self.flows.get_mut(packet.flow);
        let fate = self.paths[index].send(now, lane, tuple, packet, size, exposure);
        if let Some(flow) = flow {
            flow.meter.on_sent(now, lane, kind, size, fate);
            match (kind, fate) {
                (Kind::Base, Fate::QueueDrop | Fate::RandomDrop) => flow.missing.extend(data),
                (Kind::Repair, Fate::Carried) => _ = flow.missing.remove(&identity),
                _ => {}
            }
        }
        self.rearm(index);
        fate
    }

    /// Sends a packet that has reached the gateway by `lane` over the other link.
    pub(super) fn forward(&mut self, now: Instant, lane: Lane, packet: Packet) {
        if lane == Lane::NearUp {
            self.send(now, Lane::FarUp, packet);
        } else if packet.destination.ip().is_multicast() {
            for flow in 0..self.paths.len() {
                self.send(
                    now,
                    Lane::NearDown,
                    Packet {
                        flow,
                        ..packet.clone()
                    },
                );
            }
        } else {
            self.send(now, Lane::NearDown, packet);
        }
    }

    /// Takes a packet that has left the queue before the capture on to the client.
    pub(super) fn propagate(&mut self, now: Instant, packet: Packet) {
        let exposure = self.exposure(&packet);
        self.paths[0].propagate(now, packet, exposure);
        self.rearm(0);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.arrivals.first().map(|(at, _)| at)
    }

    /// The packet that is due first, or `None` if a queue only had a transmission to start.
    pub(super) fn poll_arrival(&mut self, now: Instant) -> Option<(Lane, Packet)> {
        let (_, index) = self.arrivals.first()?;
        let (_, lane) = self.paths[index].next_arrival()?;
        let packet = self.paths[index].poll_arrival(now, lane);
        self.rearm(index);
        Some((lane, packet?))
    }

    fn rearm(&mut self, index: usize) {
        let next = self.paths[index].next_arrival();
        self.arrivals.set(index, next.map(|(at, _)| at));
    }

    fn exposure(&self, packet: &Packet) -> Exposure {
        let flow = self.flows.get(packet.flow);
        flow.map_or(Exposure::Lossy, |flow| flow.meter.exposure)
    }

    /// Identifies a packet whose loss on `lane` the sender of the body would have to repair. On the
    /// near link, a tunnel does that instead.
    fn data_fingerprint(&self, lane: Lane, packet: &Packet) -> Option<u64> {
        let is_outer = lane.is_near() && self.flows.get(packet.flow)?.is_tunnelled;
        let is_data = matches!(packet.kind, Kind::Base | Kind::Repair)
            && lane.direction() == self.direction
            && packet.payload.len() >= MIN_DATA_SIZE;
        (is_data && !is_outer).then(|| fingerprint(&packet.payload))
    }
}
