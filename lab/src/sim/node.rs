//! A client or a server, attached to the path.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use sidekick::tunnel::{self, MAX_PACKET, Target};
use sidekick::{
    Discard, Endpoint, Fetch, Head, Identity, Reply, Request, Response, Route, Server, SetupError,
    Sink, Source, Stats, Transport, Trust,
};

use super::network::{Network, Packet};
use crate::path::Lane;
use crate::scenario::Tunnel;
use crate::traffic::Kind;

const HOST: &str = "server.test";
/// How soon a timer that is already due fires. Time must move, or one that stays due would stop the
/// run.
const TIMER_GRAIN: Duration = Duration::from_micros(1);

pub(super) static IDENTITY: LazyLock<Identity> =
    LazyLock::new(|| Identity::self_signed(&[HOST]).expect("the host name is valid"));

pub(super) struct Node {
    host: Host,
    pub(super) address: SocketAddr,
    /// Where its packets go.
    lane: Lane,
    pub(super) deadline: Option<Instant>,
}

enum Host {
    Client(Box<Fetch>),
    Server(Box<Server>),
}

/// What a node does with the body.
pub(super) enum Role<From, To> {
    Send(From),
    Receive(To),
}

impl Node {
    pub(super) fn client(
        start: Instant,
        route: Route,
        lane: Lane,
        transport: Transport,
        tunnel: Option<(Tunnel, SocketAddr)>,
        role: Role<impl Source + 'static, impl Sink + 'static>,
    ) -> Result<Self, SetupError> {
        let trust = Trust::from_pem(IDENTITY.certificate_pem())?;
        let mut fetch = match tunnel {
            None => Fetch::connect(start, HOST, route, &trust, transport)?,
            Some((plan, peer)) => {
                let outer = tunnel::Client::connect(
                    start,
                    Route { peer, ..route },
                    &trust,
                    plan.options(HOST),
                )?;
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
        role: Role<impl Source + 'static, impl Sink + 'static>,
    ) -> Result<Self, SetupError> {
        let mut role = Some(role);
        let handler = move |_: &Head| match role.take() {
            Some(Role::Send(source)) => Reply::Now(Response::new(200).body(source)),
            Some(Role::Receive(sink)) => Reply::AfterBody(Box::new(sink), Response::new(201)),
            None => Reply::Now(Response::text(410, "the body has gone to another request")),
        };
        Ok(Self {
            host: Host::Server(Box::new(Server::with_stack(
                plan.stack,
                &IDENTITY,
                plan.transport(),
                handler,
            )?)),
            address,
            lane,
            deadline: None,
        })
    }

    pub(super) fn handle_packet(&mut self, now: Instant, mut packet: Packet) {
        let route = Route {
            local: packet.destination,
            peer: packet.source,
        };
        (self.host.endpoint()).handle_marked_datagram(now, route, packet.ecn, &mut packet.payload);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.host.endpoint().handle_timeout(now);
    }

    /// Sends all that may leave now.
    pub(super) fn flush(&mut self, now: Instant, flow: usize, network: &mut Network) {
        let endpoint = self.host.endpoint();
        let mut buffer = [0; MAX_PACKET];
        while let Some(sent) = endpoint.poll_transmit(now, &mut buffer) {
            let payload = &buffer[..sent.len];
            let packet = Packet {
                flow,
                kind: Kind::of(payload),
                source: sent.route.local,
                destination: sent.route.peer,
                ecn: sent.ecn,
                payload: payload.to_vec(),
            };
            network.send(now, self.lane, packet);
        }
        self.deadline = endpoint.poll_timeout().map(|at| next_turn(now, at));
    }

    pub(super) fn is_at_gateway(&self) -> bool {
        matches!(self.lane, Lane::NearDown | Lane::FarUp)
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

/// When a timer set for `deadline` fires.
pub(super) fn next_turn(now: Instant, deadline: Instant) -> Instant {
    if deadline > now {
        deadline
    } else {
        now + TIMER_GRAIN
    }
}
