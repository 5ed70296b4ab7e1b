//! Connects to a URL's host as the flags ask: directly, or through a tunnel.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick::driver::EventLoop;
use sidekick::tunnel::{Client, Options, Target};
use sidekick::{ClientConnection, ClientError, Fetch, Transport, Trust, Url};

use crate::explain;
use crate::failure::{Exit, Failure};
use crate::flags::{Names, TrustArgs, resolve_tunnel_servers};
use crate::report::QlogFolder;

pub struct Dialer<'a> {
    pub event_loop: EventLoop,
    pub transport: Transport,
    /// The port and settings of each tunnel server. With none, connections are direct.
    pub tunnels: Vec<(u16, Options)>,
    names: &'a Names,
    trust: Trust,
    qlogs: QlogFolder,
}

/// An address to try: the host's own, or a tunnel server's with the tunnel to ask for.
pub type Candidate = (SocketAddr, Option<(Options, Target)>);

impl<'a> Dialer<'a> {
    pub fn new(names: &'a Names, trust: &TrustArgs) -> Result<Self, Failure> {
        Ok(Self {
            transport: Transport::default(),
            tunnels: Vec::new(),
            names,
            trust: trust.load()?,
            qlogs: QlogFolder::from_env()?,
            event_loop: EventLoop::new()?,
        })
    }

    /// The candidates in the order to try them. A tunnel server resolves the URL's host itself.
    pub fn resolve(&self, url: &Url, deadline: Option<Instant>) -> Result<Vec<Candidate>, Failure> {
        let (host, port) = (url.host(), url.port());
        let mut candidates: Vec<_> = if self.tunnels.is_empty() {
            let peers = self.names.addresses(host, port, deadline)?;
            peers.into_iter().map(|peer| (peer, None)).collect()
        } else {
            let pinned = self.names.pinned(host, port).and_then(<[_]>::first);
            let target = Target::new(&pinned.map_or(host.into(), IpAddr::to_string), port);
            let target = target.map_err(|error| Exit::BadUrl.explained(error))?;
            let through = |(peer, options)| (peer, Some((options, target.clone())));
            let servers = resolve_tunnel_servers(&self.tunnels, deadline)?;
            servers.into_iter().map(through).collect()
        };
        candidates.retain(|(peer, _)| self.names.allows(peer.ip()));
        if candidates.is_empty() {
            let cause = format!("{host:?} has no address of that family");
            return Err(Exit::Resolve.with(cause, "leave out -4 or -6"));
        }
        Ok(candidates)
    }

    pub fn connect(
        &mut self,
        url: &Url,
        candidates: &[Candidate],
        deadline: Option<Instant>,
    ) -> Result<ClientConnection, Failure> {
        let (trust, transport) = (&self.trust, self.transport);
        let start = |index: usize, now, route| {
            let mut fetch = match candidates[index].1.clone() {
                None => Fetch::connect(now, url.host(), route, trust, transport)?,
                Some((options, target)) => {
                    let client = Client::connect(now, route, trust, options)?;
                    Fetch::connect_through(now, client, target, trust, transport)?
                }
            };
            fetch.set_qlog(|id| self.qlogs.open("client", id));
            Ok(fetch)
        };
        let delay = match self.tunnels[..] {
            [] => ClientConnection::ATTEMPT_DELAY,
            // Tunnel servers all start together, so that the nearest wins.
            _ => Duration::ZERO,
        };
        let peers: Vec<_> = candidates.iter().map(|&(peer, _)| peer).collect();
        let winner = ClientConnection::race(&mut self.event_loop, deadline, &peers, delay, start);
        winner.map_err(|error| self.explain(error))
    }

    pub fn explain(&self, error: ClientError) -> Failure {
        match self.tunnels[..] {
            [] => error.into(),
            _ => explain::through_tunnel(error),
        }
    }
}
