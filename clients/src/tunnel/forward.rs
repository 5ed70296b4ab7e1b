//! A local UDP port that leads to one target, with a tunnel for each local sender.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::ControlFlow::{Break, Continue};
use std::time::Instant;

use super::metrics::{Metrics, Publisher};
use super::upstream::Upstream;
use super::{Event, Handle, Options, Stats, Target};
use crate::connection::{ClientError, Trust};
use crate::driver::{Codepoint, EventLoop, ReceiveBuffer, Route, Stop, Udp, earliest};

/// Local senders at once. One more displaces the least recently used. It is below our server's
/// limit of 64, which also counts tunnels that are closing.
const MAX_SENDERS: usize = 48;

/// Below the server's limit of 100 streams, for the same reason.
const MAX_STREAMS: usize = 80;

/// Forwards the datagrams of local programs through a tunnel server, and returns the replies.
pub struct Forwarder {
    local: Udp,
    target: Target,
    upstream: Upstream,
    /// The tunnel of each local sender, least recently used first.
    senders: Vec<(Route, Handle)>,
    /// The connection's first tunnel, until a sender takes it.
    spare: Option<Handle>,
    metrics: Publisher,
}

impl Forwarder {
    /// Takes datagrams at `local`, and tries `servers` in order.
    pub fn new(
        event_loop: &EventLoop,
        local: UdpSocket,
        target: Target,
        servers: Vec<(SocketAddr, Options)>,
        trust: Trust,
    ) -> io::Result<Self> {
        if servers.is_empty() {
            return Err(io::Error::other("a forwarder needs a tunnel server"));
        }
        event_loop.register(&local)?;
        Ok(Self {
            local: Udp::new(local)?,
            target,
            upstream: Upstream::new(servers, trust),
            senders: Vec::new(),
            spare: None,
            metrics: Publisher::default(),
        })
    }

    /// Keeps `metrics` up to date while it runs.
    pub fn set_metrics(&mut self, metrics: &Metrics) {
        self.metrics = metrics.publisher();
    }

    /// Opens a first tunnel, so that a wrong token or target is an error at the start.
    pub fn connect(&mut self, event_loop: &mut EventLoop) -> Result<(), ClientError> {
        let mut errors = Vec::new();
        for _ in 0..self.upstream.servers.len() {
            let opened = event_loop.run(None, |event_loop| {
                match self
                    .reconnect(event_loop)
                    .and_then(|()| self.drive(event_loop))
                {
                    Ok(wake_at) if !self.upstream.is_established() => Continue(wake_at),
                    result => Break(result),
                }
            })?;
            match opened {
                Ok(_) => return Ok(()),
                Err(error) => errors.push(error),
            }
        }
        Err(ClientError::most_informative(errors))
    }

    /// Forwards until the event loop is stopped. After a failure it calls `warn`, and connects again
    /// when another datagram comes.
    pub fn run(
        &mut self,
        event_loop: &mut EventLoop,
        mut warn: impl FnMut(ClientError),
    ) -> io::Result<()> {
        let mut buffer = ReceiveBuffer::new();
        let forwarded = event_loop.run(None, |event_loop| {
            let mut arrived = Vec::new();
            let more = self.local.receive(&mut buffer, |now, datagram| {
                arrived.push((now, datagram.route, datagram.ecn, datagram.bytes.to_vec()))
            });
            for (now, route, ecn, payload) in arrived {
                if !self.upstream.is_backing_off(now) {
                    self.reconnect(event_loop).unwrap_or_else(&mut warn);
                }
                self.send(now, route, ecn, &payload);
            }
            if self.upstream.has_successor() {
                self.reconnect(event_loop).unwrap_or_else(&mut warn);
            }
            let now = Instant::now();
            let publish_at = self.metrics.publish(now, || self.upstream.snapshot());
            Continue(match self.drive(event_loop).map_err(&mut warn) {
                Ok(wake_at) if matches!(more, Ok(false)) => earliest([wake_at, publish_at]),
                _ => Some(now),
            })
        });
        forwarded.or_else(Stop::into_result)
    }

    /// Measurements of the current connection, if there is one.
    pub fn stats(&mut self) -> Option<Stats> {
        self.upstream.client().map(|client| client.stats())
    }

    fn reconnect(&mut self, event_loop: &EventLoop) -> Result<(), ClientError> {
        if self.upstream.client().is_none() {
            self.senders.clear();
            self.spare = Some(self.upstream.connect(event_loop)?.open(self.target.clone()));
        }
        Ok(())
    }

    fn send(&mut self, now: Instant, sender: Route, ecn: Codepoint, payload: &[u8]) -> Option<()> {
        let streams = usize::from(self.upstream.servers[0].1.streams.max(1));
        let may_open = !self.upstream.is_backing_off(now);
        let client = self.upstream.client()?;
        let tunnel = match self.senders.iter().rposition(|&(known, _)| known == sender) {
            Some(index) => self.senders.remove(index).1,
            None if self.spare.is_none() && may_open => client.open(self.target.clone()),
            None => self.spare.take()?,
        };
        if self.senders.len() >= (MAX_STREAMS / streams).clamp(1, MAX_SENDERS) {
            client.close_tunnel(self.senders.remove(0).1);
        }
        self.senders.push((sender, tunnel));
        client.send_marked(now, tunnel, ecn, payload);
        Some(())
    }

    fn drive(&mut self, event_loop: &EventLoop) -> Result<Option<Instant>, ClientError> {
        self.upstream.drive(event_loop, |tunnel, event, ecn| {
            let index = self.senders.iter().rposition(|&(_, known)| known == tunnel);
            match (event, index) {
                (Event::Payload(payload), Some(index)) => {
                    let (route, _) = self.senders[index];
                    self.senders[index..].rotate_left(1);
                    if let Err(error) = self.local.send(route, ecn, payload, None) {
                        log::debug!("cannot send to {}: {error}", route.peer);
                    }
                }
                (Event::Closed(_), _) => {
                    self.senders.retain(|&(_, known)| known != tunnel);
                    self.spare.take_if(|spare| *spare == tunnel);
                }
                _ => {}
            }
        })
    }
}
