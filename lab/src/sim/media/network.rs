//! The links of a simulated stream, each between the gateway and one host.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use fastrand::Rng;
use sidekick_proxy::Transmit;

use super::agenda::{Agenda, Event, Way};
use super::hosts::Host;
use crate::link::{Exposure, Interruptions, Link};
use crate::scenario::{Family, Scenario};

pub(super) struct Network {
    family: Family,
    pub(super) links: BTreeMap<(Host, Way), Link<Packet>>,
    pub(super) agenda: Agenda,
}

#[derive(Clone)]
pub(super) struct Packet {
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) payload: Vec<u8>,
}

impl Network {
    pub(super) fn new(scenario: &Scenario, clients: usize, seed: u64, start: Instant) -> Self {
        let mut seeds = Rng::with_seed(seed);
        let hosts = [Host::Server]
            .into_iter()
            .chain((0..clients).map(Host::Client));
        let ends = hosts.flat_map(|host| [(host, Way::ToGateway), (host, Way::ToHost)]);
        let links = ends.map(|(host, way)| {
            let spec = if host == Host::Server {
                &scenario.far
            } else {
                &scenario.near
            };
            let mut link = Link::new(spec, way.direction(host), scenario.bdp(), seeds.u64(..));
            link.set_interruptions(Interruptions { start, seed });
            ((host, way), link)
        });
        Self {
            family: scenario.family,
            links: links.collect(),
            agenda: Agenda::default(),
        }
    }

    pub(super) fn send(&mut self, now: Instant, host: Host, way: Way, packet: Packet) {
        let link = self
            .links
            .get_mut(&(host, way))
            .expect("each host has its links");
        let size = self.family.packet_size(packet.payload.len());
        let flow = (packet.source, packet.destination);
        link.send_in_flow(now, flow, packet, size, Exposure::Lossy);
        self.agenda
            .arm(link.poll_timeout(), Event::Arrival(host, way));
    }

    pub(super) fn send_to_client(&mut self, now: Instant, packet: Packet) {
        let client = Host::Client(Host::client_at(packet.destination));
        self.send(now, client, Way::ToHost, packet);
    }

    pub(super) fn inject(&mut self, now: Instant, transmit: Transmit<'_, ()>) {
        let Transmit {
            source,
            destination,
            payload,
            ..
        } = transmit;
        self.send_to_client(
            now,
            Packet {
                source,
                destination,
                payload: payload.to_vec(),
            },
        );
    }

    /// Nothing if the link's queue only had a packet to send on.
    pub(super) fn take(&mut self, now: Instant, host: Host, way: Way) -> Option<Packet> {
        let link = self
            .links
            .get_mut(&(host, way))
            .expect("each host has its links");
        let packet = link.poll_arrival(now);
        self.agenda
            .arm(link.poll_timeout(), Event::Arrival(host, way));
        packet
    }
}
