//! Connects to a URL's host as the flags ask: directly, or through a tunnel.

use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use sidekick::driver::EventLoop;
use sidekick::tunnel::{Client, Options, Target};
use sidekick::{
    ClientConnection, ClientError, Fetch, Race, Resumption, TcpConnection, Transport, Trust, Url,
};

use crate::explain;
use crate::failure::{Exit, Failure};
use crate::flags::{Names, TrustArgs, resolve_tunnel_servers};
use crate::report::QlogFolder;

pub struct Dialer {
    pub resolver: Resolver,
    pub transport: Transport,
    trust: Trust,
    qlogs: QlogFolder,
}

/// Turns a URL into addresses. It blocks, so a copy may go to another thread.
#[derive(Clone)]
pub struct Resolver {
    names: Names,
    /// The port and settings of each tunnel server. With none, connections are direct.
    pub tunnels: Vec<(u16, Options)>,
}

/// An address to try: the host's own, or a tunnel server's with the tunnel to ask for.
pub type Candidate = (SocketAddr, Option<(Options, Target)>);

impl Resolver {
    /// The candidates in the order to try them. A tunnel server resolves the URL's host itself.
    pub fn resolve(&self, url: &Url) -> Result<Vec<Candidate>, Failure> {
        let (host, port) = (url.host(), url.port());
        let mut candidates: Vec<_> = if self.tunnels.is_empty() {
            let peers = self.names.addresses(host, port, None)?;
            peers.into_iter().map(|peer| (peer, None)).collect()
        } else {
            let pinned = self.names.pinned(host, port).and_then(<[_]>::first);
            let target = Target::new(&pinned.map_or(host.into(), IpAddr::to_string), port);
            let target = target.map_err(|error| Exit::BadUrl.explained(error))?;
            let through = |(peer, options)| (peer, Some((options, target.clone())));
            let servers = resolve_tunnel_servers(&self.tunnels, None)?;
            servers.into_iter().map(through).collect()
        };
        candidates.retain(|(peer, _)| self.names.allows(peer.ip()));
        if candidates.is_empty() {
            let cause = format!("{host:?} has no address of that family");
            return Err(Exit::Resolve.with(cause, "leave out -4 or -6"));
        }
        Ok(candidates)
    }
}

impl Dialer {
    pub fn new(names: &Names, trust: &TrustArgs) -> Result<Self, Failure> {
        Ok(Self {
            resolver: Resolver {
                names: names.clone(),
                tunnels: Vec::new(),
            },
            transport: Transport::default(),
            trust: trust.load()?,
            qlogs: QlogFolder::from_env()?,
        })
    }

    pub fn has_tunnels(&self) -> bool {
        !self.resolver.tunnels.is_empty()
    }

    /// Connects over QUIC, and blocks until that is done.
    pub fn connect(
        &self,
        event_loop: &mut EventLoop,
        url: &Url,
    ) -> Result<ClientConnection, Failure> {
        let (candidates, resumption) = (self.resolver.resolve(url)?, Resumption::default());
        let mut race = self.race(&candidates);
        let winner = event_loop.run(None, |event_loop| {
            self.poll_quic(&mut race, event_loop, url, &candidates, &resumption)
        })?;
        winner.map_err(|error| self.explain(error))
    }

    pub fn race<C: sidekick::Contender>(&self, candidates: &[Candidate]) -> Race<C> {
        let peers: Vec<_> = candidates.iter().map(|&(peer, _)| peer).collect();
        match self.has_tunnels() {
            false => Race::new(&peers, ClientConnection::ATTEMPT_DELAY),
            // Tunnel servers all start together, so that the nearest wins.
            true => Race::new(&peers, Duration::ZERO),
        }
    }

    pub fn poll_quic(
        &self,
        race: &mut Race<ClientConnection>,
        event_loop: &EventLoop,
        url: &Url,
        candidates: &[Candidate],
        resumption: &Resumption,
    ) -> ControlFlow<Result<ClientConnection, ClientError>, Option<Instant>> {
        let (trust, transport) = (&self.trust, self.transport);
        let start = |index: usize, route| {
            let now = Instant::now();
            let mut fetch = match candidates[index].1.clone() {
                None => Fetch::connect(now, url.host(), route, trust, transport)?,
                Some((options, target)) => {
                    let client = Client::connect(now, route, trust, options)?;
                    Fetch::connect_through(now, client, target, trust, transport)?
                }
            };
            fetch.resume(resumption);
            fetch.set_qlog(|id| self.qlogs.open("client", id));
            Ok(fetch)
        };
        race.poll(|index, peer| {
            ClientConnection::open(event_loop, peer, |route| start(index, route))
        })
    }

    pub fn poll_tcp(
        &self,
        race: &mut Race<TcpConnection>,
        event_loop: &EventLoop,
        url: &Url,
    ) -> ControlFlow<Result<TcpConnection, ClientError>, Option<Instant>> {
        let tls = (url.scheme() == "https").then_some((url.host(), &self.trust));
        race.poll(|_, peer| TcpConnection::open(event_loop, peer, tls))
    }

    pub fn explain(&self, error: ClientError) -> Failure {
        match self.has_tunnels() {
            false => error.into(),
            true => explain::through_tunnel(error),
        }
    }
}
