//! A client and a server across a path that a test can shrink, move, cut or slow down.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick::driver::MAX_UDP_PAYLOAD;
use sidekick::*;

use crate::wire::*;

/// Ethernet, IPv4 and UDP.
const HEADERS: usize = 42;

pub const CLIENT: &str = "192.0.2.2:5000";

/// One direction: a drop-tail queue, then a delay.
pub struct Link {
    pub bits_per_second: f64,
    pub delay: Duration,
    pub queue: Duration,
    /// The largest UDP payload that passes. Nothing passes at zero.
    pub mtu: usize,
    /// One datagram in this many is lost.
    pub lose_every: u64,
    /// Datagrams offered, and the largest of them.
    pub offered: u64,
    pub largest: usize,
    busy_until: Instant,
    in_flight: VecDeque<(Instant, Route, Vec<u8>)>,
}

pub struct Network<C = Fetch, S = Server> {
    pub client: C,
    pub server: S,
    pub up: Link,
    pub down: Link,
    /// The client's address beyond its NAT. Datagrams for any other are lost.
    pub outside: SocketAddr,
    /// A client that sleeps runs no timers, and its datagrams wait for it.
    pub is_asleep: bool,
}

impl Link {
    fn new() -> Self {
        Self {
            bits_per_second: 10e6,
            delay: Duration::from_millis(30),
            queue: Duration::from_millis(100),
            mtu: MAX_UDP_PAYLOAD,
            lose_every: u64::MAX,
            offered: 0,
            largest: 0,
            busy_until: now(),
            in_flight: VecDeque::new(),
        }
    }

    pub fn send(&mut self, route: Route, payload: &[u8]) {
        self.offered += 1;
        self.largest = self.largest.max(payload.len());
        if payload.len() > self.mtu
            || self.offered.is_multiple_of(self.lose_every)
            || self.busy_until > now() + self.queue
        {
            return;
        }
        let seconds = 8.0 * (payload.len() + HEADERS) as f64 / self.bits_per_second;
        self.busy_until = self.busy_until.max(now()) + Duration::from_secs_f64(seconds);
        let arrival = self.busy_until + self.delay;
        self.in_flight.push_back((arrival, route, payload.into()));
    }

    fn next_arrival(&self) -> Option<Instant> {
        Some(self.in_flight.front()?.0)
    }

    fn receive(&mut self) -> Option<(Route, Vec<u8>)> {
        self.next_arrival().filter(|&at| at <= now())?;
        let (_, route, payload) = self.in_flight.pop_front()?;
        Some((route.reversed(), payload))
    }
}

impl<C: Endpoint, S: Endpoint> Network<C, S> {
    /// 10 Mbit/s each way, and a round trip of 60 ms.
    pub fn new(client: C, server: S) -> Self {
        Self {
            client,
            server,
            up: Link::new(),
            down: Link::new(),
            outside: CLIENT.parse().unwrap(),
            is_asleep: false,
        }
    }

    pub fn set_mtu(&mut self, mtu: usize) {
        (self.up.mtu, self.down.mtu) = (mtu, mtu);
    }

    pub fn run_for(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Returns whether `done` came true within `limit`.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let end = now() + limit;
        loop {
            self.step();
            if done(self) {
                return true;
            }
            if now() >= end {
                return false;
            }
            let client = [self.client.poll_timeout(), self.down.next_arrival()];
            let client = client.into_iter().filter(|_| !self.is_asleep);
            let server = [self.server.poll_timeout(), self.up.next_arrival()];
            let next = client.chain(server).flatten().fold(end, Instant::min);
            sleep(
                next.saturating_duration_since(now())
                    .max(Duration::from_micros(1)),
            );
        }
    }

    fn step(&mut self) {
        let mut buffer = [0; MAX_UDP_PAYLOAD];
        while let Some((route, mut payload)) = self.up.receive() {
            self.server.handle_datagram(now(), route, &mut payload);
        }
        self.server.handle_timeout(now());
        while let Some(sent) = self.server.poll_transmit(now(), &mut buffer) {
            self.down.send(sent.route, &buffer[..sent.len]);
        }
        if self.is_asleep {
            return;
        }
        // One at a time, so that after a sleep the oldest are acknowledged on their own.
        loop {
            let arrived = self.down.receive();
            let is_last = arrived.is_none();
            match arrived {
                Some((route, mut payload)) if route.local == self.outside => {
                    let route = route_from(CLIENT.parse().unwrap());
                    self.client.handle_datagram(now(), route, &mut payload);
                }
                Some(_) => {}
                None => self.client.handle_timeout(now()),
            }
            while let Some(sent) = self.client.poll_transmit(now(), &mut buffer) {
                self.up.send(route_from(self.outside), &buffer[..sent.len]);
            }
            if is_last {
                return;
            }
        }
    }
}
