//! The proxy beside the gateway's forwarding, and its restarts.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use serde_json::Value;
use sidekick::{Codepoint, Route};
use sidekick_proxy::{Carried, Datagram, Ecn, Gateway, InterfaceTotals, Limits, Transmit};

use super::deadlines::firing_time;
use super::network::{Network, Packet};
use crate::Error;
use crate::ip::{Family, Subnet};
use crate::path::Lane;
use crate::scenario::{ProxyEvent, Scenario};
use crate::traffic::Kind;

/// Any port serves, since the proxy announces it.
const CONTROL_PORT: u16 = 5103;

pub(super) struct Proxy {
    /// Its link type is the index of a flow.
    running: Option<Gateway<usize>>,
    /// The counters of a proxy that was killed.
    last_stats: Option<Value>,
    control: SocketAddr,
    /// The lane from the endpoints that it helps.
    pub(super) inbound: Lane,
    interface: Interface,
    events: VecDeque<(Instant, ProxyEvent)>,
    deadline: Option<Instant>,
}

/// The gateway's interface toward the endpoints, which counts the packets of every flow.
struct Interface {
    /// The lane to the endpoints.
    outbound: Lane,
    family: Family,
    totals: InterfaceTotals,
}

impl Proxy {
    pub(super) fn new(scenario: &Scenario, start: Instant) -> Result<Self, Error> {
        let events = scenario.proxy.events().into_iter();
        let (subnet, inbound, outbound) =
            if scenario.server.asks_for_help() && scenario.media.is_none() {
                (Subnet::Far, Lane::FarDown, Lane::FarUp)
            } else {
                (Subnet::Near, Lane::NearUp, Lane::NearDown)
            };
        let mut proxy = Self {
            inbound,
            interface: Interface {
                outbound,
                family: scenario.family,
                totals: InterfaceTotals::default(),
            },
            running: None,
            last_stats: None,
            control: (subnet.gateway(scenario.family), CONTROL_PORT).into(),
            events: events.map(|(at, event)| (start + at, event)).collect(),
            deadline: None,
        };
        if !scenario.proxy.absent {
            proxy.start(start)?;
        }
        proxy.rearm(start);
        Ok(proxy)
    }

    /// Shows the proxy a packet that has arrived on the link that it faces.
    pub(super) fn handle_from_endpoint(
        &mut self,
        now: Instant,
        packet: &Packet,
        network: &mut Network,
    ) {
        self.read_totals(now);
        let Interface { totals, family, .. } = &mut self.interface;
        count(&mut totals.from_endpoints, *family, packet);
        if let Some(gateway) = &mut self.running {
            let send = &mut self.interface.sender(now, network);
            gateway.handle_from_endpoint_with_ecn(now, datagram(packet), packet.flow, send);
        }
        self.rearm(now);
    }

    /// Shows the proxy a packet that is about to join that link's queue.
    pub(super) fn handle_to_endpoint(&mut self, now: Instant, packet: &Packet) {
        self.read_totals(now);
        let Interface { totals, family, .. } = &mut self.interface;
        count(&mut totals.to_endpoints, *family, packet);
        let (datagram, ecn) = (datagram(packet), Ecn::from_bits(packet.ecn.bits()));
        match &mut self.running {
            Some(gateway) if packet.destination.ip().is_multicast() => {
                gateway.handle_to_group_with_ecn(now, datagram, ecn, packet.flow);
            }
            Some(gateway) => gateway.handle_to_link_with_ecn(now, datagram, ecn, |_| true),
            None => {}
        }
        self.rearm(now);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        network: &mut Network,
    ) -> Result<(), Error> {
        while let Some(&(at, event)) = self.events.front()
            && at <= now
        {
            self.events.pop_front();
            self.last_stats = self.stats();
            self.running = None;
            if event == ProxyEvent::Restart {
                self.start(now)?;
            }
        }
        if let Some(gateway) = &mut self.running {
            gateway.handle_timeout_with_ecn(now, &mut self.interface.sender(now, network));
        }
        self.rearm(now);
        Ok(())
    }

    pub(super) fn stats(&self) -> Option<Value> {
        match &self.running {
            Some(gateway) => serde_json::to_value(gateway.stats()).ok(),
            None => self.last_stats.clone(),
        }
    }

    fn start(&mut self, now: Instant) -> Result<(), Error> {
        let gateway = Gateway::new(Limits::default(), now);
        let mut gateway = gateway.map_err(Error::during("start the proxy"))?;
        gateway.set_control_addresses(&[self.control]);
        self.running = Some(gateway);
        Ok(())
    }

    fn read_totals(&mut self, now: Instant) {
        if let Some(gateway) = &mut self.running
            && gateway.wants_interface_totals(now)
        {
            gateway.handle_interface_totals(now, self.interface.totals);
        }
    }

    fn rearm(&mut self, now: Instant) {
        let own = self.running.as_ref().and_then(Gateway::poll_timeout);
        let event = self.events.front().map(|(at, _)| *at);
        let first = own.into_iter().chain(event).min();
        self.deadline = first.map(|at| firing_time(now, at));
    }
}

fn datagram(packet: &Packet) -> Datagram<'_> {
    Datagram {
        source: packet.source,
        destination: packet.destination,
        payload: &packet.payload,
    }
}

fn count(carried: &mut Carried, family: Family, packet: &Packet) {
    carried.packets += 1;
    carried.bytes += family.packet_size(packet.payload.len()).0;
}

impl Interface {
    fn sender(
        &mut self,
        now: Instant,
        network: &mut Network,
    ) -> impl FnMut(Transmit<'_, usize>, Ecn) {
        move |transmit, ecn| {
            let (local, peer) = (transmit.source, transmit.destination);
            let (route, ecn) = (Route { local, peer }, Codepoint::from_bits(ecn.bits()));
            let mut packet = Packet::new(transmit.link, route, ecn, transmit.payload);
            if packet.kind == Kind::Base {
                packet.kind = Kind::Repair;
            }
            count(&mut self.totals.to_endpoints, self.family, &packet);
            network.send(now, self.outbound, packet);
        }
    }
}
