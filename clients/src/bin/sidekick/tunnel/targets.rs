//! A worker's way to its targets: the system's resolver, and a connected socket for each tunnel.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use mio::Waker;
use sidekick::tunnel::{Network, Server, TunnelId};
use sidekick::{Codepoint, Route};

use crate::net::{Events, Inbox, Port, Watcher, unspecified};

/// The system's resolver blocks, so each look-up takes a thread.
const MAX_LOOKUPS: usize = 64;

/// Addresses considered for one name.
const MAX_ADDRESSES: usize = 16;

type Answer = (TunnelId, Vec<IpAddr>);

pub struct Targets {
    watcher: Watcher,
    waker: Arc<Waker>,
    sockets: HashMap<TunnelId, Connected>,
    by_tag: HashMap<usize, TunnelId>,
    next_tag: usize,
    unreachable: Vec<TunnelId>,
    lookups: usize,
    answers: (mpsc::Sender<Answer>, mpsc::Receiver<Answer>),
}

struct Connected {
    port: Rc<Port>,
    route: Route,
    tag: usize,
}

/// Carries what the targets and the resolver say to the server.
pub struct Pump {
    inbox: Inbox,
    readable: BTreeSet<usize>,
}

impl Targets {
    pub fn new(events: &Events) -> io::Result<Self> {
        Ok(Self {
            watcher: events.watcher()?,
            waker: events.waker(),
            sockets: HashMap::new(),
            by_tag: HashMap::new(),
            next_tag: 0,
            unreachable: Vec::new(),
            lookups: 0,
            answers: mpsc::channel(),
        })
    }

    /// An ICMP error that waiting will not cure ends the tunnel. Any other is a lost packet.
    fn note(&mut self, tunnel: TunnelId, error: &io::Error) {
        log::debug!("{tunnel:?}: {error}");
        if error.kind() == ErrorKind::ConnectionRefused {
            self.unreachable.push(tunnel);
        }
    }
}

impl Network for Targets {
    fn resolve(&mut self, tunnel: TunnelId, name: &str) -> io::Result<()> {
        if self.lookups == MAX_LOOKUPS {
            return Err(ErrorKind::ResourceBusy.into());
        }
        let (name, answers, waker) = (name.to_owned(), self.answers.0.clone(), self.waker.clone());
        std::thread::Builder::new().spawn(move || {
            let found = (name, 0).to_socket_addrs().unwrap_or_default();
            let found = found.map(|address| address.ip()).take(MAX_ADDRESSES);
            // Both fail only once the worker has stopped.
            let _ = answers.send((tunnel, found.collect()));
            let _ = waker.wake();
        })?;
        self.lookups += 1;
        Ok(())
    }

    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        let addresses = nix::ifaddrs::getifaddrs()?.filter_map(|interface| {
            let address = interface.address?;
            let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
            v4.or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
        });
        Ok(addresses.collect())
    }

    fn connect(&mut self, tunnel: TunnelId, peer: SocketAddr) -> io::Result<()> {
        let socket = UdpSocket::bind(unspecified(peer))?;
        socket.connect(peer)?;
        let (port, tag) = (Rc::new(Port::new(socket)?), self.next_tag);
        self.watcher.watch(&port, tag)?;
        self.next_tag += 1;
        self.by_tag.insert(tag, tunnel);
        let route = Route {
            local: port.local(),
            peer,
        };
        self.sockets.insert(tunnel, Connected { port, route, tag });
        Ok(())
    }

    fn send(&mut self, tunnel: TunnelId, payload: &[u8]) {
        self.send_marked(tunnel, Codepoint::NotEct, payload);
    }

    fn send_marked(&mut self, tunnel: TunnelId, ecn: Codepoint, payload: &[u8]) {
        if let Some(socket) = self.sockets.get(&tunnel)
            && let Err(error) = socket.port.send(socket.route, ecn, payload)
        {
            self.note(tunnel, &error);
        }
    }

    fn disconnect(&mut self, tunnel: TunnelId) {
        if let Some(socket) = self.sockets.remove(&tunnel) {
            self.by_tag.remove(&socket.tag);
        }
    }
}

impl Pump {
    pub fn new() -> Self {
        Self {
            inbox: Inbox::new(),
            readable: BTreeSet::new(),
        }
    }

    /// Gives each socket one read, so that no target can starve the rest.
    pub fn turn(&mut self, events: &Events, server: &mut Server<Targets>) {
        while let Ok((tunnel, addresses)) = server.network().answers.1.try_recv() {
            server.network().lookups -= 1;
            server.handle_resolved(tunnel, &addresses);
        }
        self.readable.extend(events.tags());
        self.readable
            .retain(|&tag| read(tag, &mut self.inbox, server));
        while let Some(tunnel) = server.network().unreachable.pop() {
            server.handle_unreachable(tunnel);
        }
    }

    pub fn has_work(&self, targets: &Targets) -> bool {
        !self.readable.is_empty() || !targets.unreachable.is_empty()
    }
}

/// Returns whether the socket may have more.
fn read(tag: usize, inbox: &mut Inbox, server: &mut Server<Targets>) -> bool {
    let targets = server.network();
    let Some(&tunnel) = targets.by_tag.get(&tag) else {
        return false;
    };
    let (port, now) = (targets.sockets[&tunnel].port.clone(), Instant::now());
    let more = port.receive(inbox, |_, ecn, payload| {
        server.handle_marked_reply(now, tunnel, ecn, payload)
    });
    more.unwrap_or_else(|error| {
        server.network().note(tunnel, &error);
        true
    })
}
