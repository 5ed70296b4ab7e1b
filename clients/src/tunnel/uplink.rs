//! A TUN device whose packets go through a tunnel server, and a connection that is kept up for it.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::device::{Device, PacketBuffer, Queue};
use super::metrics::{Metrics, Publisher, Snapshot};
use super::upstream::Upstream;
use super::{Event, Handle, Lease, Options, Stats};
use crate::connection::{ClientError, Error, Trust};
use crate::driver::{EventLoop, Stop, earliest};

/// The newest packets are kept while there is no tunnel, so that senders that have backed off need
/// not time out once more.
const MAX_KEPT: usize = 64;

/// How long a server that has opened the tunnel may take to assign addresses.
const ASSIGN_TIMEOUT: Duration = Duration::from_secs(10);

/// Carries a TUN device's packets through a CONNECT-IP server.
pub struct Uplink {
    queue: Queue,
    buffer: PacketBuffer,
    upstream: Upstream,
    lease: Lease,
    state: State,
    /// What the device was last told to have.
    addresses: Vec<IpNet>,
    mtu: usize,
    kept: VecDeque<Vec<u8>>,
    metrics: Publisher,
    has_seen_foreign_source: bool,
}

#[derive(Clone, Copy)]
enum State {
    Down,
    Requested,
    /// It waits for addresses until this time.
    Open(Instant),
    Up(Handle),
}

/// What the owner of an [`Uplink`] has to act on.
#[derive(Debug)]
#[non_exhaustive]
pub enum UplinkEvent {
    /// The tunnel has come up, or has changed. The device needs these addresses and this MTU.
    Configure {
        /// Never empty.
        addresses: Vec<IpNet>,
        /// At least 1,280.
        mtu: usize,
    },
    /// The connection failed. The next call tries again, with the next server if there are several.
    Failed(ClientError),
    /// This server gave no address. The next call tries again too.
    NoAddress(SocketAddr),
    /// Packets whose source is not the tunnel's address have begun to be dropped. It comes once.
    ForeignSource,
}

impl Uplink {
    /// Takes the device's one queue, and tries `servers` in order.
    pub fn new(
        event_loop: &EventLoop,
        device: &Device,
        lease: Lease,
        servers: Vec<(SocketAddr, Options)>,
        trust: Trust,
    ) -> io::Result<Self> {
        if servers.is_empty() {
            return Err(io::Error::other("an uplink needs a tunnel server"));
        }
        Ok(Self {
            queue: device.take_queue(event_loop)?,
            buffer: PacketBuffer::new(),
            upstream: Upstream::new(servers, trust),
            lease,
            state: State::Down,
            addresses: Vec::new(),
            mtu: 0,
            kept: VecDeque::new(),
            metrics: Publisher::default(),
            has_seen_foreign_source: false,
        })
    }

    /// Keeps `metrics` up to date while it runs.
    pub fn set_metrics(&mut self, metrics: &Metrics) {
        self.metrics = metrics.publisher();
    }

    /// Connects, and carries packets until there is an event or the event loop is stopped.
    pub fn run(&mut self, event_loop: &mut EventLoop) -> Result<UplinkEvent, Stop> {
        let stepped = event_loop.run(None, |event_loop| {
            let more = match self.queue.read(&mut self.buffer) {
                Ok(more) => more,
                Err(error) => return Break(Err(error)),
            };
            let now = Instant::now();
            self.send(now);
            let stepped = self.step(now, event_loop);
            self.queue.flush();
            match stepped {
                Ok(wake_at) => {
                    Continue(earliest([wake_at, more.then_some(now), self.publish(now)]))
                }
                Err(event) => Break(Ok(event)),
            }
        });
        Ok(stepped??)
    }

    /// The counts of all its connections, with the times of the current one.
    pub fn stats(&self) -> Stats {
        self.upstream.snapshot().totals
    }

    fn send(&mut self, now: Instant) {
        if let (State::Up(tunnel), Some(client)) = (self.state, self.upstream.client()) {
            self.kept
                .drain(..)
                .for_each(|packet| client.send(now, tunnel, &packet));
            self.buffer
                .packets()
                .for_each(|packet| client.send(now, tunnel, packet));
        } else {
            self.kept.extend(self.buffer.packets().map(Vec::from));
            self.kept.drain(..self.kept.len().saturating_sub(MAX_KEPT));
        }
    }

    /// Returns when to call it again, or else an event.
    fn step(
        &mut self,
        now: Instant,
        event_loop: &EventLoop,
    ) -> Result<Option<Instant>, UplinkEvent> {
        if self.upstream.client().is_none() {
            self.state = State::Down;
            if self.upstream.is_backing_off(now) && !self.upstream.has_successor() {
                return Ok(Some(self.upstream.retry_at()));
            }
            let client = self
                .upstream
                .connect(event_loop)
                .map_err(UplinkEvent::Failed)?;
            client.open_ip(&self.lease);
            self.state = State::Requested;
        }
        let server = self.upstream.servers[0].0;
        let (mut assigned, mut has_ended) = (None, false);
        let driven = self
            .upstream
            .drive(event_loop, |tunnel, event, _| match event {
                Event::Payload(packet) => self.queue.write(packet),
                Event::Opened => self.state = State::Open(now + ASSIGN_TIMEOUT),
                Event::Addresses(addresses) => assigned = Some((tunnel, addresses.clone())),
                Event::Closed(_) => has_ended = true,
                Event::Report(_) | Event::OwnReport(_) => {}
            });
        if has_ended && self.upstream.client().is_some() {
            self.upstream.fail_over();
        }
        let wake_at = driven.map_err(UplinkEvent::Failed)?;
        let Some(client) = self.upstream.client() else {
            let ended = Error::Tunnel(Error::Interrupted("it ended the tunnel".into()).into());
            return Err(UplinkEvent::Failed(ClientError::Connection(server, ended)));
        };
        match (assigned, self.state) {
            (Some((tunnel, addresses)), _) if !addresses.is_empty() => {
                self.lease.remember(&addresses);
                (self.state, self.addresses) = (State::Up(tunnel), addresses);
                self.mtu = client.mtu(tunnel);
                Err(self.settings())
            }
            (None, State::Up(tunnel)) if client.mtu(tunnel) != self.mtu => {
                self.mtu = client.mtu(tunnel);
                Err(self.settings())
            }
            (None, State::Up(_))
                if !self.has_seen_foreign_source && client.outer.counts().foreign_source > 0 =>
            {
                self.has_seen_foreign_source = true;
                Err(UplinkEvent::ForeignSource)
            }
            (None, State::Open(due)) if now < due => Ok(earliest([wake_at, Some(due)])),
            (Some(_), _) | (None, State::Open(..)) => {
                self.upstream.fail_over();
                Err(UplinkEvent::NoAddress(server))
            }
            (None, _) => Ok(wake_at),
        }
    }

    fn settings(&self) -> UplinkEvent {
        UplinkEvent::Configure {
            addresses: self.addresses.clone(),
            mtu: self.mtu,
        }
    }

    fn publish(&mut self, now: Instant) -> Option<Instant> {
        self.metrics.publish(now, || Snapshot {
            addresses: self.addresses.len(),
            ..self.upstream.snapshot()
        })
    }
}
