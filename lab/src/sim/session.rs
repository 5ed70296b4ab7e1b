//! One transfer: its endpoints and how far it has got.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick::{Route, SetupError, Sink, Source, Stats};

use super::body::{Generator, Pipe, Receiver};
use super::network::{Ledger, Network, Packet};
use super::node::{Node, Role};
use super::station::Station;
use crate::Error;
use crate::link::Direction;
use crate::outcome::{Ending, Flow, Retransmissions};
use crate::path::{Lane, Subnet};
use crate::scenario::{FlowPlan, Scenario, Work};

const CLIENT_PORT: u16 = 50_000;
const SERVER_PORT: u16 = 443;
/// Stands for the tunnel server among the nodes.
const STATION: usize = usize::MAX;

/// How the client reaches the server.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    EndToEnd,
    /// Through a relay on the gateway, which opens its own connection at the client's first packet.
    Split,
}

pub(super) struct Session {
    flow: usize,
    /// Along the path, from the client to the server.
    nodes: Vec<Node>,
    station: Option<Station>,
    work: Work,
    receiver: Receiver,
    start: Instant,
    arrived: u64,
    first_byte: Option<Duration>,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Complete(Duration),
    Failed,
}

impl Session {
    pub(super) fn new(
        scenario: &Scenario,
        flow: usize,
        plan: FlowPlan,
        shape: Shape,
        start: Instant,
    ) -> Result<Self, Error> {
        let receiver = Receiver::default();
        let station = plan
            .tunnel
            .map(|_| station(scenario, flow, plan))
            .transpose();
        let station = station.map_err(Error::during("set up the tunnel server"))?;
        let nodes = build(scenario, flow, plan, shape, start, receiver.clone());
        let mut nodes = nodes.map_err(Error::during("set up an endpoint"))?;
        nodes[0].deadline = Some(start);
        Ok(Self {
            flow,
            nodes,
            station,
            work: scenario.work.clone(),
            receiver,
            start,
            arrived: 0,
            first_byte: None,
            state: State::Running,
        })
    }

    pub(super) fn is_running(&self) -> bool {
        self.state == State::Running
    }

    /// The earliest deadline, and the node that has it.
    pub(super) fn poll_timeout(&self) -> Option<(Instant, usize)> {
        let nodes = self.nodes.iter().map(|node| node.deadline).enumerate();
        let station = self
            .station
            .iter()
            .map(|station| (STATION, station.deadline));
        (nodes.chain(station).filter(|_| self.is_running()))
            .filter_map(|(i, deadline)| Some((deadline?, i)))
            .min()
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        node: usize,
        network: &mut Network,
    ) -> Result<(), Error> {
        if let (Some(station), STATION) = (&mut self.station, node) {
            station.advance(now, self.flow, network);
            return Ok(());
        }
        self.nodes[node].handle_timeout(now);
        self.advance(now, node, network)
    }

    /// Gives a packet to the node that it is addressed to, if there is one.
    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        packet: Packet,
        network: &mut Network,
    ) -> Result<(), Error> {
        if let Some(station) = &mut self.station
            && station.has_address(packet.destination)
        {
            station.handle_packet(now, packet);
            station.advance(now, self.flow, network);
            return Ok(());
        }
        let node = (self.nodes.iter()).position(|node| node.address == packet.destination);
        let Some(node) = node.filter(|_| self.is_running()) else {
            return Ok(());
        };
        self.nodes[node].handle_packet(now, packet);
        self.advance(now, node, network)
    }

    pub(super) fn arrived(&self) -> u64 {
        self.arrived
    }

    pub(super) fn sender_stats(&self) -> Option<Stats> {
        match self.work.direction {
            Direction::Up => self.nodes.first()?.stats(),
            Direction::Down => self.nodes.last()?.stats(),
        }
    }

    pub(super) fn finish(mut self, limit: Instant, ledger: &Ledger) -> Flow {
        let mut flow = match self.state {
            State::Complete(time) => Flow::new(Ending::Complete, self.arrived, time),
            State::Running => Flow::new(Ending::TimeLimit, self.arrived, limit - self.start),
            State::Failed => Flow::new(Ending::Failed, self.arrived, limit - self.start),
        };
        flow.first_byte_seconds = self.first_byte.map(|time| time.as_secs_f64());
        (flow.up, flow.down) = (ledger.up, ledger.down);
        flow.steady_drops = ledger.drops.worst();
        // A server that asks for help is the end that the proxy faces.
        let ends = [self.nodes.last(), self.nodes.first()].into_iter();
        let assist = ends.flatten().find_map(|end| end.stats()?.assist);
        let decoded = assist.as_ref().map_or(0, |stats| stats.packrat.decoded);
        flow.assist = assist.and_then(|stats| serde_json::to_value(stats).ok());

        let (client, server) = (
            self.nodes[0].tunnel_stats(),
            self.station.as_ref().and_then(Station::stats),
        );
        flow.tunnel = client
            .as_ref()
            .map(|client| serde_json::json!({ "client": client, "server": server }));
        let entrance = if self.work.direction == Direction::Up {
            client
        } else {
            server
        };
        let dropped = entrance.map_or(0, |stats| stats.lost + stats.overflowed + stats.oversized);

        let ends: Vec<_> = self.nodes.iter_mut().map(Node::final_stats).collect();
        let [client, server] = [ends.first(), ends.last()].map(|end| Some(end?.as_ref()?.ecn));
        flow.ecn = Some(serde_json::json!({ "client": client, "server": server }));
        // Clients and servers alternate, and one of each pair sends.
        let senders = ends
            .iter()
            .skip(usize::from(self.work.direction == Direction::Down))
            .step_by(2);
        let stats = senders.flatten();
        let total: u64 = stats.map(|stats| stats.packets_retransmitted).sum();
        let unrepaired = (ledger.missing.len() as u64).saturating_sub(decoded);
        let needless = total.saturating_sub(unrepaired + dropped);
        flow.retransmissions = Some(Retransmissions { total, needless });
        flow
    }

    fn advance(&mut self, now: Instant, node: usize, network: &mut Network) -> Result<(), Error> {
        self.nodes[node].flush(now, self.flow, network);
        if self.nodes[node].is_at_gateway() {
            // What one half of the relay has read, the other can now send.
            let halves = self.nodes.iter_mut().filter(|node| node.is_at_gateway());
            halves.for_each(|half| half.flush(now, self.flow, network));
        }
        self.arrived = self.receiver.checked()?;
        if self.arrived > 0 {
            self.first_byte.get_or_insert(now - self.start);
        }
        if self.work.size.is_some_and(|size| self.arrived == size.0) {
            self.state = State::Complete(now - self.start);
            return Ok(());
        }
        match self.nodes[node].failure() {
            None => {}
            Some(sidekick::Error::NoAnswer | sidekick::Error::Silent) => self.state = State::Failed,
            Some(error) => return Err(Error::Run(format!("a transfer failed: {error}"))),
        }
        Ok(())
    }
}

fn station(scenario: &Scenario, flow: usize, plan: FlowPlan) -> Result<Station, SetupError> {
    let far = Route {
        local: SocketAddr::new(Subnet::Far.gateway(scenario.family), CLIENT_PORT),
        peer: SocketAddr::new(Subnet::Far.host(scenario.family, flow), SERVER_PORT),
    };
    Station::new(near_gateway(scenario), far, plan.detour)
}

fn near_gateway(scenario: &Scenario) -> SocketAddr {
    SocketAddr::new(Subnet::Near.gateway(scenario.family), SERVER_PORT)
}

fn build(
    scenario: &Scenario,
    flow: usize,
    plan: FlowPlan,
    shape: Shape,
    start: Instant,
    receiver: Receiver,
) -> Result<Vec<Node>, SetupError> {
    let (family, work) = (scenario.family, &scenario.work);
    let client = SocketAddr::new(Subnet::Near.host(family, flow), CLIENT_PORT);
    let server = SocketAddr::new(Subnet::Far.host(family, flow), SERVER_PORT);
    let leg = |local, peer, lanes| Leg {
        route: Route { local, peer },
        lanes,
        direction: work.direction,
        plan,
        start,
        station: near_gateway(scenario),
    };
    let source = Generator::new(work.size);
    let Shape::Split = shape else {
        return leg(client, server, [Lane::NearUp, Lane::FarDown]).build(source, receiver);
    };
    let inner = near_gateway(scenario);
    let outer = SocketAddr::new(Subnet::Far.gateway(family), CLIENT_PORT);
    let near = leg(client, inner, [Lane::NearUp, Lane::NearDown]);
    let far = leg(outer, server, [Lane::FarUp, Lane::FarDown]);
    let pipe = Pipe::new(work.size);
    let legs = match work.direction {
        Direction::Up => [
            near.build(source, pipe.clone())?,
            far.build(pipe, receiver)?,
        ],
        Direction::Down => [
            near.build(pipe.clone(), receiver)?,
            far.build(source, pipe)?,
        ],
    };
    Ok(legs.into_iter().flatten().collect())
}

/// One QUIC connection.
struct Leg {
    route: Route,
    /// Where the client's and the server's packets go.
    lanes: [Lane; 2],
    direction: Direction,
    plan: FlowPlan,
    start: Instant,
    /// Where the tunnel server is, if the plan has one.
    station: SocketAddr,
}

impl Leg {
    fn build(
        self,
        source: impl Source + 'static,
        sink: impl Sink + 'static,
    ) -> Result<Vec<Node>, SetupError> {
        let (client, server) = match self.direction {
            Direction::Up => (Role::Send(source), Role::Receive(sink)),
            Direction::Down => (Role::Receive(sink), Role::Send(source)),
        };
        let (route, [up, down], plan) = (self.route, self.lanes, self.plan);
        let tunnel = plan.tunnel.map(|tunnel| (tunnel, self.station));
        Ok(vec![
            Node::client(
                self.start,
                route,
                up,
                plan.client.transport(),
                tunnel,
                client,
            )?,
            Node::server(route.peer, down, plan.server, server)?,
        ])
    }
}
