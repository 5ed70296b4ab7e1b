//! A client or a server, attached to the path.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Instant;

use sidekick::tunnel::{self, MAX_PACKET, Target};
use sidekick::{
    Discard, Endpoint, Fetch, Head, Identity, Reply, Request, Response, Route, Server, SetupError,
    Sink, Source, Stats, Trust,
};

use super::deadlines::firing_time;
use super::network::{Network, Packet};
use crate::path::Lane;
use crate::scenario::FlowPlan;

const HOST: &str = "server.test";

pub(super) static IDENTITY: LazyLock<Identity> =
    LazyLock::new(|| Identity::self_signed(&[HOST]).expect("the host name is valid"));

pub(super) struct Node {
    host: Host,
    pub(super) address: SocketAddr,
    /// Where its packets go.
    pub(super) lane: Lane,
    pub(super) deadline: Option<Instant>,
}

enum Host {
    Client(Box<Fetch>),
    Server(Box<Server>),
}

/// What a node does with the body.
pub(super) enum Role {
    Send(Box<dyn Source>),
    Receive(Box<dyn Sink>),
}

impl Node {
    pub(super) fn client(
        start: Instant,
        route: Route,
        lane: Lane,
        plan: &FlowPlan,
        tunnel_server: SocketAddr,
        role: Role,
    ) -> Result<Self, SetupError> {
        let trust = Trust::from_pem(IDENTITY.certificate_pem())?;
        let transport = plan.client.transport();
        let mut fetch = match plan.tunnel {
            None => Fetch::connect(start, HOST, route, &trust, transport)?,
            Some(plan) => {
                let mut outer = route;
                outer.peer = tunnel_server;
                let outer = tunnel::Client::connect(start, outer, &trust, plan.options(HOST))?;
                let target = Target::new(HOST, route.peer.port())?;
                let mut fetch = Fetch::connect_through(start, outer, target, &trust, transport)?;
                if plan.exaggeration > 1.0 {
                    fetch.edit_reports(move |report| {
                        report.rate = (report.rate as f64 * plan.exaggeration) as u64;
                        (report.queue, report.retransmitted) = (0, 0.0);
                    });
                }
                fetch
            }
        };
        let request = |method| Request::new(method, HOST, "/body").fail_on_status(true);
        match role {
            Role::Send(source) => fetch.send(request("PUT").body(source), Discard),
            Role::Receive(sink) => fetch.send(request("GET"), sink),
        }
        Ok(Self {
            host: Host::Client(Box::new(fetch)),
            address: route.local,
            lane,
            deadline: None,
        })
    }

    pub(super) fn server(
        address: SocketAddr,
        lane: Lane,
        plan: crate::scenario::Server,
        role: Role,
    ) -> Result<Self, SetupError> {
        let mut role = Some(role);
        let handler = move |_: &Head| match role.take() {
            Some(Role::Send(source)) => Reply::Now(Response::new(200).body(source)),
            Some(Role::Receive(sink)) => Reply::AfterBody(sink, Response::new(201)),
            None => Reply::Now(Response::text(410, "the body has gone to another request")),
        };
        let server = Server::with_stack(plan.stack, &IDENTITY, plan.transport(), handler)?;
        Ok(Self {
            host: Host::Server(Box::new(server)),
            address,
            lane,
            deadline: None,
        })
    }

    pub(super) fn handle_packet(&mut self, now: Instant, mut packet: Packet) {
        let route = packet.route();
        self.host.endpoint().handle_received(
            now,
            sidekick::Received::new(route, packet.ecn, &mut packet.payload),
        );
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.host.endpoint().handle_timeout(now);
    }

    /// Sends all that may leave now.
    pub(super) fn flush(&mut self, now: Instant, flow: usize, network: &mut Network) {
        let endpoint = self.host.endpoint();
        let mut buffer = [0; MAX_PACKET];
        while let Some(sent) = endpoint.poll_transmit(now, &mut buffer) {
            let packet = Packet::new(flow, sent.route, sent.ecn, &buffer[..sent.len]);
            network.send(now, self.lane, packet);
        }
        self.deadline = endpoint.poll_timeout().map(|at| firing_time(now, at));
    }

    pub(super) fn failure(&self) -> Option<&sidekick::Error> {
        match &self.host {
            Host::Client(fetch) => fetch.outcome()?.err().map(|error| match error {
                sidekick::Error::Tunnel(cause) => cause,
                other => other,
            }),
            Host::Server(_) => None,
        }
    }

    /// Nothing for a server that has no open connection.
    pub(super) fn stats(&self) -> Option<Stats> {
        match &self.host {
            Host::Client(fetch) => Some(fetch.stats()),
            Host::Server(server) => server.connections().next(),
        }
    }

    pub(super) fn tunnel_stats(&self) -> Option<tunnel::Stats> {
        match &self.host {
            Host::Client(fetch) => fetch.tunnel_stats(),
            Host::Server(_) => None,
        }
    }

    /// As `stats`, or those of a connection that has closed.
    pub(super) fn final_stats(&mut self) -> Option<Stats> {
        self.stats().or_else(|| match &mut self.host {
            Host::Client(_) => None,
            Host::Server(server) => server.poll_closed(),
        })
    }
}

impl Host {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        match self {
            Self::Client(fetch) => fetch.as_mut(),
            Self::Server(server) => server.as_mut(),
        }
    }
}
