//! The tunnel server on real sockets: the system's resolver, a connected socket for each UDP tunnel,
//! and a TUN device for the IP tunnels.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::ControlFlow::{Break, Continue};
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use super::device::{Device, Mailbox, PacketBuffer, Queue};
use super::metrics::{Metrics, Publisher};
use super::{Network, Pool, Server, TunnelId};
use crate::driver::{
    Codepoint, EventLoop, ReceiveBuffer, Registry, Route, Socket, Stop, Udp, Waker, earliest,
    spawn_lookup, unspecified,
};

/// Each look-up takes a thread.
const MAX_LOOKUPS: usize = 64;

/// Addresses considered for one name.
const MAX_ADDRESSES: usize = 16;

type Resolved = (TunnelId, Vec<IpAddr>);

/// The [`Network`] of real UDP sockets, for [`Server::run`].
pub struct UdpNetwork {
    registry: Registry,
    waker: Arc<Waker>,
    sockets: HashMap<TunnelId, TargetSocket>,
    by_tag: HashMap<usize, TunnelId>,
    next_tag: usize,
    unreachable: Vec<TunnelId>,
    lookups: usize,
    resolved: (mpsc::Sender<Resolved>, mpsc::Receiver<Resolved>),
    tun: Option<(Queue, Rc<Mailbox>)>,
    metrics: Publisher,
}

struct TargetSocket {
    udp: Rc<Udp>,
    route: Route,
    tag: usize,
    has_warned: bool,
}

impl UdpNetwork {
    /// Its sockets wake `event_loop`.
    pub fn new(event_loop: &EventLoop) -> io::Result<Self> {
        Ok(Self {
            registry: event_loop.registry()?,
            waker: event_loop.waker(),
            sockets: HashMap::new(),
            by_tag: HashMap::new(),
            next_tag: 0,
            unreachable: Vec::new(),
            lookups: 0,
            resolved: mpsc::channel(),
            tun: None,
            metrics: Publisher::default(),
        })
    }

    /// ICMP Port Unreachable ends the tunnel. Any other error counts as a lost packet.
    fn on_error(&mut self, tunnel: TunnelId, error: &io::Error) {
        log::debug!("{tunnel:?}: {error}");
        if error.kind() == ErrorKind::ConnectionRefused {
            self.unreachable.push(tunnel);
        } else if quinn_udp::is_msg_size_err(error)
            && let Some(socket) = self.sockets.get_mut(&tunnel)
            && !std::mem::replace(&mut socket.has_warned, true)
        {
            let target = socket.route.peer;
            log::warn!(
                "dropped a payload that exceeds the MTU of the way to {target}; lower the program's MTU"
            );
        }
    }
}

impl Server<UdpNetwork> {
    /// Serves CONNECT-IP too, through one of the queues of `device`, to which the system must
    /// route the pool.
    pub fn attach(
        &mut self,
        event_loop: &EventLoop,
        device: &Device,
        pool: &Pool,
    ) -> io::Result<()> {
        let mailbox = device.open_mailbox(self.set_pool(pool), event_loop.waker())?;
        self.network().tun = Some((device.take_queue(event_loop)?, Rc::new(mailbox)));
        Ok(())
    }

    /// Keeps this server's part of `metrics` up to date while it runs.
    pub fn set_metrics(&mut self, metrics: &Metrics) {
        self.network().metrics = metrics.publisher();
    }

    /// Serves on `socket` until the event loop is stopped, then closes every connection.
    pub fn run(&mut self, event_loop: &mut EventLoop, socket: &mut Socket) -> io::Result<()> {
        let (mut buffer, mut readable) = (ReceiveBuffer::new(), BTreeSet::new());
        let mut packets = PacketBuffer::new();
        let mut metrics = std::mem::take(&mut self.network().metrics);
        let served = event_loop.run(None, |event_loop| {
            while let Ok((tunnel, addresses)) = self.network().resolved.1.try_recv() {
                self.network().lookups -= 1;
                self.handle_resolved(tunnel, &addresses);
            }
            // Each socket gets one read in a step, so that no target can starve the rest.
            readable.extend(event_loop.ready_tags());
            readable.retain(|&tag| self.read_target(tag, &mut buffer));
            while let Some(tunnel) = self.network().unreachable.pop() {
                self.handle_unreachable(tunnel);
            }
            let now = Instant::now();
            let has_packets = match self.read_device(now, &mut packets) {
                Ok(more) => more,
                Err(error) => return Break(Err(error)),
            };
            let wake_at = socket.drive(self);
            if let Some((queue, _)) = &mut self.network().tun {
                queue.flush();
            }
            let has_work =
                has_packets || !readable.is_empty() || !self.network().unreachable.is_empty();
            let publish_at = metrics.publish(now, || self.snapshot());
            Continue(earliest([has_work.then_some(now), wake_at, publish_at]))
        });
        self.close();
        socket.flush(self);
        served.unwrap_or_else(Stop::into_result)
    }

    /// Returns whether the device may have more.
    fn read_device(&mut self, now: Instant, buffer: &mut PacketBuffer) -> io::Result<bool> {
        let Some((queue, mailbox)) = &self.network().tun else {
            return Ok(false);
        };
        let (more, mailbox) = (queue.read(buffer)?, mailbox.clone());
        // What was passed on is older. If its client has moved again meanwhile, it is dropped.
        for packet in mailbox.take() {
            self.handle_packet(now, &packet);
        }
        for packet in buffer.packets() {
            if let Some(worker) = self.handle_packet(now, packet) {
                mailbox.pass(worker, packet);
            }
        }
        Ok(more)
    }

    /// Returns whether the socket may have more.
    fn read_target(&mut self, tag: usize, buffer: &mut ReceiveBuffer) -> bool {
        let Some(&tunnel) = self.network().by_tag.get(&tag) else {
            return false;
        };
        let udp = self.network().sockets[&tunnel].udp.clone();
        let more = udp.receive(buffer, |now, reply| {
            self.handle_marked_reply(now, tunnel, reply.ecn, reply.bytes)
        });
        more.unwrap_or_else(|error| {
            self.network().on_error(tunnel, &error);
            true
        })
    }
}

impl Network for UdpNetwork {
    fn resolve(&mut self, tunnel: TunnelId, name: &str) -> io::Result<()> {
        if self.lookups == MAX_LOOKUPS {
            return Err(ErrorKind::ResourceBusy.into());
        }
        let (resolved, waker) = (self.resolved.0.clone(), self.waker.clone());
        spawn_lookup(name, 0, move |found| {
            let found = found.into_iter().flatten().take(MAX_ADDRESSES);
            // Both fail only once the server has stopped.
            let _ = resolved.send((tunnel, found.map(|address| address.ip()).collect()));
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
        let (udp, tag) = (Rc::new(Udp::new(socket)?), self.next_tag);
        self.registry.register(&udp.socket, tag)?;
        self.next_tag += 1;
        self.by_tag.insert(tag, tunnel);
        let local = udp.local;
        let route = Route { local, peer };
        self.sockets.insert(
            tunnel,
            TargetSocket {
                udp,
                route,
                tag,
                has_warned: false,
            },
        );
        Ok(())
    }

    fn send(&mut self, tunnel: TunnelId, payload: &[u8]) {
        self.send_marked(tunnel, Codepoint::NotEct, payload);
    }

    fn send_marked(&mut self, tunnel: TunnelId, ecn: Codepoint, payload: &[u8]) {
        if let Some(socket) = self.sockets.get(&tunnel)
            && let Err(error) = socket.udp.send(socket.route, ecn, payload, None)
        {
            self.on_error(tunnel, &error);
        }
    }

    fn send_packet(&mut self, packet: &[u8]) {
        if let Some((queue, _)) = &mut self.tun {
            queue.write(packet);
        }
    }

    fn disconnect(&mut self, tunnel: TunnelId) {
        if let Some(socket) = self.sockets.remove(&tunnel) {
            self.by_tag.remove(&socket.tag);
        }
    }
}
