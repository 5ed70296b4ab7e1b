//! An application that drives a real [`Endpoint`], and loses the datagrams that a test chooses.
//!
//! A busy machine can stall either side for longer than the other will wait. So each exercise runs
//! in rounds until one is fully assisted, while no round may show anything false.

use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use sidekick_protocol::{Endpoint, MAX_MESSAGE_SIZE, Packet, Settings, Status, is_message};

use crate::network::{Family, Network, datagrams, eventually, receive, send_burst};

/// The datagrams of a round go in groups of these sizes and lengths, which use all three rings.
const GROUPS: [(usize, usize); 5] = [(1, 1200), (20, 1200), (1, 60), (6, 1000), (1, 1200)];
/// Where in a round datagrams are lost.
const LOST: [u64; 2] = [1, 22];
/// How long a round waits for its help before the next one tries.
const ROUND_TIME: Duration = Duration::from_millis(300);

/// The endpoint's and the peer's ways onto the network.
pub trait Path {
    fn peer(&self) -> SocketAddr;
    fn send(&self, burst: &[Vec<u8>], to: SocketAddr);
    fn send_from_peer(&self, burst: &[Vec<u8>]);
    /// The next datagram from the peer's address, if one is waiting.
    fn receive(&self) -> Option<Vec<u8>>;
}

pub struct Sockets {
    endpoint: UdpSocket,
    peer: UdpSocket,
    /// The endpoint's address as the peer sees it.
    seen_as: SocketAddr,
}

pub struct Client<P> {
    pub path: P,
    pub endpoint: Endpoint,
    /// Where the last message went, if not to the peer.
    pub control_address: Option<SocketAddr>,
    seed: u64,
    sent: u64,
    unsent: BTreeSet<u64>,
    reported: BTreeSet<u64>,
    from_peer: Vec<Vec<u8>>,
    to_lose: BTreeSet<u64>,
    received: BTreeSet<u64>,
}

impl Sockets {
    pub fn new(network: &Network, family: Family) -> Self {
        let (endpoint, peer) = network.sockets(family);
        Self::between(endpoint, peer)
    }

    pub fn between(endpoint: UdpSocket, peer: UdpSocket) -> Self {
        endpoint.set_nonblocking(true).unwrap();
        let seen_as = endpoint.local_addr().unwrap();
        Self {
            endpoint,
            peer,
            seen_as,
        }
    }

    /// Has the peer answer to where the endpoint's datagrams come from, which a NAT changes.
    pub fn learn_endpoint_address(&mut self) {
        self.seen_as = self.peer.recv_from(&mut [0; 1]).unwrap().1;
    }

    /// Waits until so many datagrams have crossed the gateway.
    pub fn await_at_peer(&self, count: usize) {
        (0..count).for_each(|_| drop(receive(&self.peer)));
    }
}

impl Path for Sockets {
    fn peer(&self) -> SocketAddr {
        self.peer.local_addr().unwrap()
    }

    fn send(&self, burst: &[Vec<u8>], to: SocketAddr) {
        send_burst(&self.endpoint, burst, to);
    }

    fn send_from_peer(&self, burst: &[Vec<u8>]) {
        send_burst(&self.peer, burst, self.seen_as);
    }

    fn receive(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 2048];
        let (length, source) = self.endpoint.recv_from(&mut buffer).ok()?;
        assert_eq!(source, self.peer());
        Some(buffer[..length].to_vec())
    }
}

impl<P: Path> Client<P> {
    pub fn new(path: P) -> Self {
        Self::with_settings(path, Settings::default())
    }

    pub fn with_settings(path: P, settings: Settings) -> Self {
        Self {
            path,
            endpoint: Endpoint::new(settings),
            control_address: None,
            seed: 0,
            sent: 0,
            unsent: BTreeSet::new(),
            reported: BTreeSet::new(),
            from_peer: Vec::new(),
            to_lose: BTreeSet::new(),
            received: BTreeSet::new(),
        }
    }

    pub fn connect(path: P) -> Self {
        Self::new(path).await_session()
    }

    /// Keeps a trickle of traffic going until a session is established.
    pub fn await_session(mut self) -> Self {
        eventually("a proxy answers", || {
            self.send_group(1, 100);
            self.poll();
            self.endpoint.stats().status == Status::Assisted
        });
        self
    }

    /// Loses datagrams on the way to the proxy until it has reported all those of one round.
    pub fn upload(&mut self) {
        eventually("losses are reported", || {
            let lost = self.send_round();
            self.poll_until(|client| client.reported.is_superset(&lost))
        });
    }

    /// Loses datagrams on the way from the proxy until it has repaired all those of one round.
    pub fn download(&mut self) {
        eventually("losses are repaired", || {
            let lost = BTreeSet::from(LOST.map(|at| self.from_peer.len() as u64 + at));
            self.to_lose.extend(&lost);
            for (count, length) in GROUPS {
                self.send_group_from_peer(count, length);
                self.poll();
            }
            self.poll_until(|client| client.received.is_superset(&lost))
        });
    }

    pub fn send_group_from_peer(&mut self, count: usize, length: usize) {
        let burst = self.fresh(count, length);
        self.path.send_from_peer(&burst);
        self.from_peer.extend(burst);
    }

    pub fn sent_by_peer(&self) -> u64 {
        self.from_peer.len() as u64
    }

    /// Sends one round without listening, and returns the numbers that it left out.
    fn send_round(&mut self) -> BTreeSet<u64> {
        let lost = BTreeSet::from(LOST.map(|at| self.sent + at));
        self.unsent.extend(&lost);
        for (count, length) in GROUPS {
            self.send_group(count, length);
        }
        lost
    }

    pub fn send_group(&mut self, count: usize, length: usize) {
        let mut burst = self.fresh(count, length);
        burst.retain(|datagram| {
            let number = self.sent;
            self.sent += 1;
            self.endpoint
                .on_sent(Instant::now(), datagram, Some(Packet::data(number)));
            !self.unsent.contains(&number)
        });
        self.path.send(&burst, self.path.peer());
    }

    pub fn poll(&mut self) {
        while let Some(datagram) = self.path.receive() {
            if is_message(&datagram) {
                // A late answer to a repeated request is rightly rejected.
                let _ = self.endpoint.handle_message(Instant::now(), &datagram);
            } else {
                self.on_datagram(&datagram);
            }
        }
        self.endpoint.handle_timeout(Instant::now());
        while let Some(loss) = self.endpoint.poll_loss() {
            assert!(self.unsent.contains(&loss.number), "{loss:?} is false");
            self.reported.insert(loss.number);
        }
        let mut buffer = [0; MAX_MESSAGE_SIZE];
        while let Some(message) = self.endpoint.poll_transmit(Instant::now(), &mut buffer) {
            self.control_address = message.to;
            let to = message.destination(self.path.peer());
            self.path.send(&[buffer[..message.len].to_vec()], to);
        }
    }

    fn poll_until(&mut self, done: impl Fn(&Self) -> bool) -> bool {
        let deadline = Instant::now() + ROUND_TIME;
        eventually("the round ends", || {
            self.poll();
            done(self) || Instant::now() > deadline
        });
        done(self)
    }

    fn on_datagram(&mut self, datagram: &[u8]) {
        let number = self.from_peer.iter().position(|sent| sent == datagram);
        let number = number.expect("only what the peer sent arrives") as u64;
        if !self.to_lose.remove(&number) && self.received.insert(number) {
            let id = self.endpoint.identify(datagram);
            self.endpoint
                .on_received(Instant::now(), id, Some(Packet::data(number)));
        }
    }

    fn fresh(&mut self, count: usize, length: usize) -> Vec<Vec<u8>> {
        self.seed += 1;
        datagrams(self.seed, count, length)
    }
}
