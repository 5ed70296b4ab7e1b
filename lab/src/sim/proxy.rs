//! The proxy beside the gateway's forwarding, and its faults.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use serde_json::Value;
use sidekick::Codepoint;
use sidekick_proxy::{Carried, Datagram, Gateway, InterfaceTotals, Limits, Transmit};

use super::network::{Network, Packet};
use super::node::next_turn;
use crate::Error;
use crate::path::{Lane, Subnet};
use crate::scenario::{Family, Fault, Scenario};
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
    pub(super) hears: Lane,
    interface: Interface,
    faults: VecDeque<(Instant, Fault)>,
    deadline: Option<Instant>,
}

/// The gateway's interface toward the endpoints, which counts the packets of every flow.
struct Interface {
    /// The lane to the endpoints.
    answers: Lane,
    family: Family,
    totals: InterfaceTotals,
}

impl Proxy {
    pub(super) fn new(scenario: &Scenario, start: Instant) -> Result<Self, Error> {
        let faults = scenario.proxy.faults().into_iter();
        let (subnet, hears, answers) = if scenario.server.asks_for_help() {
            (Subnet::Far, Lane::FarDown, Lane::FarUp)
        } else {
            (Subnet::Near, Lane::NearUp, Lane::NearDown)
        };
        let mut proxy = Self {
            hears,
            interface: Interface {
                answers,
                family: scenario.family,
                totals: InterfaceTotals::default(),
            },
            running: None,
            last_stats: None,
            control: (subnet.gateway(scenario.family), CONTROL_PORT).into(),
            faults: faults.map(|(at, fault)| (start + at, fault)).collect(),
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
        net: &mut Network,
    ) {
        self.read_totals(now);
        count(
            &mut self.interface.totals.from_endpoints,
            self.interface.family,
            packet,
        );
        if let Some(gateway) = &mut self.running {
            let inject =
                &mut |transmit: Transmit<'_, usize>| self.interface.inject(now, &transmit, net);
            gateway.handle_from_endpoint(now, datagram(packet), packet.flow, inject);
            self.rearm(now);
        }
    }

    /// Shows the proxy a packet that is about to join that link's queue.
    pub(super) fn handle_to_endpoint(&mut self, now: Instant, packet: &Packet) {
        self.read_totals(now);
        count(
            &mut self.interface.totals.to_endpoints,
            self.interface.family,
            packet,
        );
        if let Some(gateway) = &mut self.running {
            gateway.handle_to_endpoint(now, datagram(packet));
            self.rearm(now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, net: &mut Network) -> Result<(), Error> {
        while let Some(&(at, fault)) = self.faults.front()
            && at <= now
        {
            self.faults.pop_front();
            self.last_stats = self.stats();
            self.running = None;
            if fault == Fault::Restart {
                self.start(now)?;
            }
        }
        if let Some(gateway) = &mut self.running {
            gateway.handle_timeout(now, &mut |transmit| {
                self.interface.inject(now, &transmit, net);
            });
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
        let fault = self.faults.front().map(|(at, _)| *at);
        let first = own.into_iter().chain(fault).min();
        self.deadline = first.map(|at| next_turn(now, at));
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
    fn inject(&mut self, now: Instant, transmit: &Transmit<'_, usize>, net: &mut Network) {
        let kind = match Kind::of(transmit.payload) {
            Kind::Base => Kind::Repair,
            message => message,
        };
        let packet = Packet {
            flow: transmit.link,
            kind,
            source: transmit.source,
            destination: transmit.destination,
            ecn: Codepoint::NotEct,
            payload: transmit.payload.to_vec(),
        };
        count(&mut self.totals.to_endpoints, self.family, &packet);
        net.send(now, self.answers, packet);
    }
}
