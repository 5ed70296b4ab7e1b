//! One transfer: its endpoints and how far it has got.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick::{Route, SetupError, Stats};

use super::body::{Generator, Pipe, Receiver};
use super::echo::Echo;
use super::network::{FlowState, Network, Packet};
use super::node::{Node, Role};
use super::tunnel::TunnelServer;
use super::world::{Endpoints, World};
use crate::Error;
use crate::ip::Subnet;
use crate::link::Direction;
use crate::outcome::{Ending, Flow, Retransmissions, Run};
use crate::path::Lane;
use crate::scenario::{FlowPlan, Scenario, Work};
use crate::traffic::Tally;
use crate::variant::Variant;

const CLIENT_PORT: u16 = 50_000;
const SERVER_PORT: u16 = 443;
/// Stands for the tunnel server among the nodes.
const TUNNEL_SERVER: usize = usize::MAX;

pub(super) struct Transfer {
    flow: usize,
    /// Along the path, from the client to the server.
    nodes: Vec<Node>,
    tunnel_server: Option<TunnelServer>,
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

/// A world with the measured transfer and its rivals. `scenario` already has the variant's settings.
pub(super) fn world(
    scenario: &Scenario,
    variant: Variant,
    seed: u64,
) -> Result<World<Transfer>, Error> {
    let mut world = World::new(scenario, seed)?;
    for (flow, plan) in scenario.flows().into_iter().enumerate() {
        let (start, is_split) = (
            world.start + plan.start,
            flow == 0 && variant == Variant::Split,
        );
        quiche::sidekick::set_clock(Some(start));
        let transfer = Transfer::new(scenario, flow, plan, is_split, start);
        world
            .flows
            .push(transfer.map_err(Error::during("set up an endpoint"))?);
    }
    if let Variant::Echo(strawman) = variant {
        world.echo = Some(Echo::new(strawman));
    }
    Ok(world)
}

pub(super) fn run(
    mut world: World<Transfer>,
    scenario: &Scenario,
    seed: u64,
) -> Result<Run, Error> {
    let limit = world.start + scenario.work.time_limit;
    world.run_until(limit)?;
    let transfers = world.flows.drain(..).zip(&world.network.flows);
    let flows = transfers.map(|(transfer, counted)| transfer.finish(limit, counted));
    let mut run = Run::new(seed, flows.collect());
    (run.gateway, run.path) = (world.proxy.stats(), world.network.path().stats());
    if world.echo.is_some() {
        run.flows[0].down.quack = Tally::default();
    }
    Ok(run)
}

impl Transfer {
    /// A split transfer goes through a relay on the gateway, which opens its own connection at the
    /// client's first packet.
    fn new(
        scenario: &Scenario,
        flow: usize,
        plan: FlowPlan,
        is_split: bool,
        start: Instant,
    ) -> Result<Self, SetupError> {
        let (family, work) = (scenario.family, &scenario.work);
        let client = SocketAddr::new(Subnet::Near.host(family, flow), CLIENT_PORT);
        let server = SocketAddr::new(Subnet::Far.host(family, flow), SERVER_PORT);
        let near_gateway = SocketAddr::new(Subnet::Near.gateway(family), SERVER_PORT);
        let far_gateway = SocketAddr::new(Subnet::Far.gateway(family), CLIENT_PORT);
        let (receiver, pipe) = (Receiver::default(), Pipe::new(work.size));

        // Each connection's route, and where its client's and its server's packets go.
        let route = |local, peer| Route { local, peer };
        let far = route(far_gateway, server);
        let connections = if is_split {
            vec![
                (route(client, near_gateway), [Lane::NearUp, Lane::NearDown]),
                (far, [Lane::FarUp, Lane::FarDown]),
            ]
        } else {
            vec![(route(client, server), [Lane::NearUp, Lane::FarDown])]
        };
        // An endpoint has the body itself, and each half of a relay has the pipe between them.
        let role = |lane: Lane| match (lane.direction() == work.direction, lane.is_from_gateway()) {
            (true, false) => Role::Send(Box::new(Generator::new(work.size))),
            (true, true) => Role::Send(Box::new(pipe.clone())),
            (false, false) => Role::Receive(Box::new(receiver.clone())),
            (false, true) => Role::Receive(Box::new(pipe.clone())),
        };
        let mut nodes = Vec::new();
        for (route, [up, down]) in connections {
            nodes.push(Node::client(
                start,
                route,
                up,
                &plan,
                near_gateway,
                role(up),
            )?);
            nodes.push(Node::server(route.peer, down, plan.server, role(down))?);
        }
        let tunnel_server = plan
            .tunnel
            .map(|_| TunnelServer::new(near_gateway, far, plan.detour));
        nodes[0].deadline = Some(start);
        Ok(Self {
            flow,
            nodes,
            tunnel_server: tunnel_server.transpose()?,
            work: scenario.work.clone(),
            receiver,
            start,
            arrived: 0,
            first_byte: None,
            state: State::Running,
        })
    }

    /// The earliest deadline, and the node that has it.
    fn next_timer(&self) -> Option<(Instant, usize)> {
        let nodes = self.nodes.iter().map(|node| node.deadline).enumerate();
        let tunnel = self
            .tunnel_server
            .iter()
            .map(|t| (TUNNEL_SERVER, t.deadline));
        let timers = nodes.chain(tunnel);
        timers.filter_map(|(node, at)| Some((at?, node))).min()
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

    fn finish(mut self, limit: Instant, counted: &FlowState) -> Flow {
        let mut flow = match self.state {
            State::Complete(time) => Flow::new(Ending::Complete, self.arrived, time),
            State::Running => Flow::new(Ending::TimeLimit, self.arrived, limit - self.start),
            State::Failed => Flow::new(Ending::Failed, self.arrived, limit - self.start),
        };
        flow.first_byte_seconds = self.first_byte.map(|time| time.as_secs_f64());
        counted.meter.record(&mut flow);
        // A server that asks for help is the end that the proxy faces.
        let ends = [self.nodes.last(), self.nodes.first()].into_iter();
        let assist = ends.flatten().find_map(|end| end.stats()?.assist);
        let decoded = assist.as_ref().map_or(0, |stats| stats.packrat.decoded);
        flow.assist = assist.and_then(|stats| serde_json::to_value(stats).ok());

        let client = self.nodes[0].tunnel_stats();
        let server = self.tunnel_server.as_ref().and_then(TunnelServer::stats);
        if client.is_some() {
            flow.tunnel = Some(serde_json::json!({ "client": client, "server": server }));
        }
        let entrance = match self.work.direction {
            Direction::Up => client,
            Direction::Down => server,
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
        let unrepaired = (counted.missing.len() as u64).saturating_sub(decoded);
        let needless = total.saturating_sub(unrepaired + dropped);
        flow.retransmissions = Some(Retransmissions { total, needless });
        flow
    }

    fn advance(&mut self, now: Instant, node: usize, network: &mut Network) -> Result<(), Error> {
        self.nodes[node].flush(now, self.flow, network);
        if self.nodes[node].lane.is_from_gateway() {
            // What one half of the relay has read, the other can now send.
            let halves = self
                .nodes
                .iter_mut()
                .filter(|node| node.lane.is_from_gateway());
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

impl Endpoints for Transfer {
    fn is_running(&self) -> bool {
        self.state == State::Running
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let (at, _) = self.next_timer()?;
        self.is_running().then_some(at)
    }

    fn handle_timeout(&mut self, now: Instant, network: &mut Network) -> Result<(), Error> {
        let (_, node) = self.next_timer().expect("a timer is due");
        if let (Some(tunnel), TUNNEL_SERVER) = (&mut self.tunnel_server, node) {
            tunnel.advance(now, self.flow, network);
            return Ok(());
        }
        self.nodes[node].handle_timeout(now);
        self.advance(now, node, network)
    }

    fn handle_packet(
        &mut self,
        now: Instant,
        packet: Packet,
        network: &mut Network,
    ) -> Result<(), Error> {
        let to = packet.destination;
        if let Some(tunnel) = &mut self.tunnel_server
            && tunnel.has_address(to)
        {
            tunnel.handle_packet(now, packet);
            tunnel.advance(now, self.flow, network);
        } else if self.is_running()
            && let Some(node) = self.nodes.iter().position(|node| node.address == to)
        {
            self.nodes[node].handle_packet(now, packet);
            self.advance(now, node, network)?;
        }
        Ok(())
    }
}
