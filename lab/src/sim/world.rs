//! The event loop of one simulated run.

pub(super) mod trouble;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::echo::Echo;
use super::network::{Network, Packet};
use super::proxy::Proxy;
use super::series::Sample;
use super::session::{Session, Shape};
use crate::Error;
use crate::outcome::Run;
use crate::path::{Lane, Subnet};
use crate::scenario::Scenario;
use crate::traffic::{Kind, Tally};
use crate::variant::Variant;

/// Several samples to a round trip on the named paths.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct World {
    variant: Variant,
    seed: u64,
    clock: Clock,
    start: Instant,
    limit: Instant,
    network: Network,
    /// The gateway's own addresses. Packets to them go no further.
    gateway: [IpAddr; 2],
    proxy: Proxy,
    sessions: Vec<Session>,
    echo: Option<Echo>,
}

enum Event {
    Arrival(Lane),
    ProxyTimeout,
    Timeout { flow: usize, node: usize },
}

/// The QUIC stack's clock on this thread. It becomes the real one again on drop.
struct Clock;

impl World {
    /// `scenario` already has the variant's settings.
    pub(super) fn new(scenario: &Scenario, variant: Variant, seed: u64) -> Result<Self, Error> {
        let (clock, start) = (Clock, Instant::now());
        let sessions = scenario
            .flows()
            .into_iter()
            .enumerate()
            .map(|(flow, plan)| {
                let shape = match (flow, variant) {
                    (0, Variant::Split) => Shape::Split,
                    _ => Shape::EndToEnd,
                };
                clock.set(start + plan.start);
                Session::new(scenario, flow, plan, shape, start + plan.start)
            });
        Ok(Self {
            variant,
            seed,
            sessions: sessions.collect::<Result<_, _>>()?,
            clock,
            start,
            limit: start + scenario.work.time_limit,
            network: Network::new(scenario, seed),
            gateway: [Subnet::Near, Subnet::Far].map(|subnet| subnet.gateway(scenario.family)),
            proxy: Proxy::new(scenario, start)?,
            echo: match variant {
                Variant::Echo(strawman) => Some(Echo::new(strawman)),
                _ => None,
            },
        })
    }

    pub(super) fn run(mut self) -> Result<Run, Error> {
        self.run_until(self.limit)?;
        let sessions = self.sessions.into_iter().zip(&self.network.ledgers);
        let flows = sessions.map(|(session, ledger)| session.finish(self.limit, ledger));
        let mut run = Run::new(self.seed, flows.collect());
        run.path = self.network.path.stats();
        run.gateway = self.proxy.stats();
        if self.echo.is_some() {
            run.flows[0].down.quack = Tally::default();
        }
        Ok(run)
    }

    pub(super) fn trace(mut self) -> Result<Vec<Sample>, Error> {
        let mut samples = Vec::new();
        let mut now = self.start;
        while self.is_running() && now < self.limit {
            now = self.limit.min(now + SAMPLE_INTERVAL);
            self.run_until(now)?;
            let seconds = (now - self.start).as_secs_f64();
            for (flow, session) in self.sessions.iter().enumerate() {
                samples.push(Sample::new(
                    self.variant,
                    flow,
                    seconds,
                    session,
                    &self.network,
                    now,
                ));
            }
        }
        Ok(samples)
    }

    fn is_running(&self) -> bool {
        self.sessions.iter().any(Session::is_running)
    }

    fn run_until(&mut self, end: Instant) -> Result<(), Error> {
        while self.is_running()
            && let Some((now, event)) = self.next_event().filter(|(at, _)| *at <= end)
        {
            self.clock.set(now);
            self.handle_event(now, event)?;
        }
        Ok(())
    }

    fn handle_event(&mut self, now: Instant, event: Event) -> Result<(), Error> {
        match event {
            Event::Arrival(lane) => {
                if let Some(packet) = self.network.path.poll_arrival(now, lane) {
                    self.handle_arrival(now, lane, packet)?;
                }
            }
            Event::ProxyTimeout => self.proxy.handle_timeout(now, &mut self.network)?,
            Event::Timeout { flow, node } => {
                self.sessions[flow].handle_timeout(now, node, &mut self.network)?;
            }
        }
        Ok(())
    }

    /// Among events at the same time, packets come before timers.
    fn next_event(&self) -> Option<(Instant, Event)> {
        let arrival = (self.network.path.next_arrival()).map(|(at, l)| (at, Event::Arrival(l)));
        let proxy = (self.proxy.poll_timeout()).map(|at| (at, Event::ProxyTimeout));
        let timeouts = self
            .sessions
            .iter()
            .enumerate()
            .filter_map(|(flow, session)| {
                let (at, node) = session.poll_timeout()?;
                Some((at, Event::Timeout { flow, node }))
            });
        let events = arrival.into_iter().chain(proxy).chain(timeouts);
        events.min_by_key(|(at, _)| *at)
    }

    fn handle_arrival(&mut self, now: Instant, lane: Lane, packet: Packet) -> Result<(), Error> {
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
        let passes_through = !self.gateway.contains(&packet.destination.ip());
        if lane == self.proxy.hears {
            self.proxy.handle_from_endpoint(now, &packet, network);
        } else if passes_through
            && matches!(lane, Lane::NearUp | Lane::FarDown)
            && !network.path.queues_before_capture()
        {
            self.proxy.handle_to_endpoint(now, &packet);
        }
        match lane {
            Lane::NearUp if passes_through => {
                network.send(now, Lane::FarUp, packet);
            }
            Lane::FarDown if passes_through => {
                network.send(now, Lane::NearDown, packet);
            }
            _ => self.sessions[packet.flow].handle_packet(now, packet, network)?,
        }
        Ok(())
    }
}

impl Clock {
    fn set(&self, now: Instant) {
        quiche::sidekick::set_clock(Some(now));
    }
}

impl Drop for Clock {
    fn drop(&mut self) {
        quiche::sidekick::set_clock(None);
    }
}
