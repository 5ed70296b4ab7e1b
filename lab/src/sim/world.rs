//! The event loop of a simulated run, and the gateway's forwarding.

use std::net::IpAddr;
use std::time::Instant;

use super::echo::Echo;
use super::fault::Injector;
use super::network::{Network, Packet};
use super::proxy::Proxy;
use crate::Error;
use crate::ip::Subnet;
use crate::path::Lane;
use crate::scenario::Scenario;
use crate::traffic::Kind;

/// The endpoints of a transfer or of a media stream.
pub(super) trait Endpoints {
    /// The run ends when no flow's endpoints are running.
    fn is_running(&self) -> bool;
    fn poll_timeout(&self) -> Option<Instant>;
    /// Serves the one timer that is due first.
    fn handle_timeout(&mut self, now: Instant, network: &mut Network) -> Result<(), Error>;
    /// Gives a packet to the endpoint that it is addressed to, if there is one.
    fn handle_packet(
        &mut self,
        now: Instant,
        packet: Packet,
        network: &mut Network,
    ) -> Result<(), Error>;
}

pub(super) struct World<E> {
    pub(super) start: Instant,
    pub(super) network: Network,
    pub(super) proxy: Proxy,
    pub(super) flows: Vec<E>,
    pub(super) echo: Option<Echo>,
    pub(super) injector: Option<Injector>,
    /// The gateway's own addresses. Packets to them go no further.
    gateway: [IpAddr; 2],
}

/// Among events at the same time, packets come before timers.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival,
    ProxyTimeout,
    Timeout { flow: usize },
}

impl<E: Endpoints> World<E> {
    /// A world with no flows yet. `scenario` already has the variant's settings.
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Result<Self, Error> {
        let start = Instant::now();
        Ok(Self {
            start,
            network: Network::new(scenario, seed, start),
            proxy: Proxy::new(scenario, start)?,
            flows: Vec::new(),
            echo: None,
            injector: None,
            gateway: [Subnet::Near, Subnet::Far].map(|subnet| subnet.gateway(scenario.family)),
        })
    }

    pub(super) fn is_running(&self) -> bool {
        self.flows.iter().any(E::is_running)
    }

    pub(super) fn run_until(&mut self, end: Instant) -> Result<(), Error> {
        while self.is_running()
            && let Some((now, event)) = self.next_event()
            && now <= end
        {
            quiche::sidekick::set_clock(Some(now));
            match event {
                Event::Arrival => self.handle_arrival(now)?,
                Event::ProxyTimeout => self.proxy.handle_timeout(now, &mut self.network)?,
                Event::Timeout { flow } => {
                    self.flows[flow].handle_timeout(now, &mut self.network)?
                }
            }
        }
        Ok(())
    }

    fn next_event(&self) -> Option<(Instant, Event)> {
        let arrival = self.network.poll_timeout().map(|at| (at, Event::Arrival));
        let proxy = self
            .proxy
            .poll_timeout()
            .map(|at| (at, Event::ProxyTimeout));
        let flows = self.flows.iter().enumerate();
        let timeouts =
            flows.filter_map(|(flow, ends)| Some((ends.poll_timeout()?, Event::Timeout { flow })));
        arrival.into_iter().chain(proxy).chain(timeouts).min()
    }

    fn handle_arrival(&mut self, now: Instant) -> Result<(), Error> {
        let Some((lane, packet)) = self.network.poll_arrival(now) else {
            return Ok(());
        };
        let Some(injector) = &mut self.injector else {
            return self.route(now, lane, packet);
        };
        let (proxy, network) = (&mut self.proxy, &mut self.network);
        let mut packets = injector
            .apply(now, lane, packet, proxy, network)
            .into_iter();
        packets.try_for_each(|packet| self.route(now, lane, packet))
    }

    /// Shows the proxy a packet that has crossed `lane`, and forwards or delivers it.
    fn route(&mut self, now: Instant, lane: Lane, packet: Packet) -> Result<(), Error> {
        let network = &mut self.network;
        if lane == Lane::NearQueue {
            if packet.kind == Kind::Base && !self.gateway.contains(&packet.source.ip()) {
                self.proxy.handle_to_endpoint(now, &packet);
            }
            network.propagate(now, packet);
            return Ok(());
        }
        if let (Some(echo), 0) = (&mut self.echo, packet.flow) {
            echo.handle(now, lane, &packet, network);
        }
        if packet.kind == Kind::Echo {
            return Ok(());
        }
        let is_forwarded = matches!(lane, Lane::NearUp | Lane::FarDown)
            && !self.gateway.contains(&packet.destination.ip());
        if lane == self.proxy.inbound {
            self.proxy.handle_from_endpoint(now, &packet, network);
        } else if is_forwarded && !network.path().queues_before_capture() {
            self.proxy.handle_to_endpoint(now, &packet);
        }
        if is_forwarded {
            network.forward(now, lane, packet);
            return Ok(());
        }
        // A stream has one set of endpoints, and a flow for each receiver.
        let index = packet.flow.min(self.flows.len() - 1);
        self.flows[index].handle_packet(now, packet, network)
    }
}

impl<E> Drop for World<E> {
    /// Gives the QUIC stack on this thread the real clock again.
    fn drop(&mut self) {
        quiche::sidekick::set_clock(None);
    }
}
