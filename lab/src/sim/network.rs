//! Simulated datagrams on the path, and the counts kept of them.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Instant;

use sidekick::Codepoint;

use crate::link::{Direction, Exposure, Fate, HasEcn};
use crate::path::{Lane, Path};
use crate::queue_drops::DropCounter;
use crate::scenario::{Family, Scenario};
use crate::traffic::{Kind, Traffic, fingerprint};

/// A short header, a STREAM frame of one byte and the tag. A smaller datagram holds only an ACK,
/// which nobody resends.
const SMALLEST_DATA: usize = 35;

#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub(super) flow: usize,
    pub(super) kind: Kind,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) ecn: Codepoint,
    pub(super) payload: Vec<u8>,
}

impl HasEcn for Packet {
    fn ecn(&self) -> Codepoint {
        self.ecn
    }

    fn set_ecn(&mut self, codepoint: Codepoint) {
        self.ecn = codepoint;
    }
}

pub(super) struct Network {
    pub(super) path: Path<Packet>,
    pub(super) ledgers: Vec<Ledger>,
    family: Family,
    /// The way that bodies go.
    direction: Direction,
}

/// What the network knows about one flow.
pub(super) struct Ledger {
    exposure: Exposure,
    /// A tunnel answers for what the near link drops.
    tunnelled: bool,
    pub(super) up: Traffic,
    pub(super) down: Traffic,
    pub(super) drops: DropCounter,
    /// The sender's data packets that were dropped, and that no repair has replaced.
    pub(super) missing: HashSet<u64>,
}

impl Network {
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Self {
        let ledgers = scenario.flows().into_iter().map(|plan| Ledger {
            exposure: plan.exposure,
            tunnelled: plan.tunnel.is_some(),
            up: Traffic::default(),
            down: Traffic::default(),
            drops: DropCounter::new(scenario.work.direction),
            missing: HashSet::new(),
        });
        Self {
            path: Path::new(scenario, seed),
            ledgers: ledgers.collect(),
            family: scenario.family,
            direction: scenario.work.direction,
        }
    }

    pub(super) fn send(&mut self, now: Instant, lane: Lane, packet: Packet) -> Fate {
        for (dropped, fate) in self.path.take_late_drops(lane) {
            self.ledgers[dropped.flow]
                .drops
                .on_late_drop(now, lane, fate);
            if self.is_data(lane, &dropped) {
                let identity = fingerprint(&dropped.payload);
                self.ledgers[dropped.flow].missing.insert(identity);
            }
        }
        let is_data = self.is_data(lane, &packet);
        let ledger = &mut self.ledgers[packet.flow];
        let (kind, size) = (packet.kind, self.family.packet_size(packet.payload.len()));
        match lane {
            Lane::NearUp => ledger.up.add(kind, size),
            Lane::NearDown => ledger.down.add(kind, size),
            Lane::FarUp | Lane::FarDown | Lane::NearQueue => {}
        }
        let (identity, flow) = (
            fingerprint(&packet.payload),
            (packet.source, packet.destination),
        );
        let fate = self
            .path
            .send(now, lane, flow, packet, size, ledger.exposure);
        ledger.drops.on_sent(now, lane, fate);
        match (kind, fate) {
            (Kind::Base, Fate::QueueDrop | Fate::RandomDrop) if is_data => {
                ledger.missing.insert(identity);
            }
            (Kind::Repair, Fate::Carried) => {
                ledger.missing.remove(&identity);
            }
            _ => {}
        }
        fate
    }

    /// Takes a packet that has left the queue before the capture on to the client.
    pub(super) fn propagate(&mut self, now: Instant, packet: Packet) {
        let exposure = self.ledgers[packet.flow].exposure;
        self.path.propagate(now, packet, exposure);
    }

    /// Whether the sender of the body has to answer for the loss of this packet on `lane`.
    fn is_data(&self, lane: Lane, packet: &Packet) -> bool {
        let is_near = matches!(lane, Lane::NearUp | Lane::NearDown);
        let is_outer = is_near && self.ledgers[packet.flow].tunnelled;
        matches!(packet.kind, Kind::Base | Kind::Repair)
            && !is_outer
            && lane.direction() == self.direction
            && packet.payload.len() >= SMALLEST_DATA
    }
}
