//! Real endpoints at a gateway, with no delay between them.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick_protocol::{Endpoint, MAX_MESSAGE_SIZE, Packet, Settings, is_message};
use sidekick_proxy::{Datagram, Gateway, Limits};

pub const PEER: SocketAddr = address(0xffff_0000, 443);
const CONTROL_ADDRESS: SocketAddr = address(0xffff_0001, 5103);
pub const STEP: Duration = Duration::from_millis(1);
const PACKET_LEN: usize = 1200;

pub struct Site {
    pub now: Instant,
    /// A link is a number, as a MAC address is.
    pub gateway: Gateway<u32>,
    pub clients: Vec<Client>,
    pub random: fastrand::Rng,
}

pub struct Client {
    /// As the gateway sees it.
    pub address: SocketAddr,
    pub link: u32,
    pub endpoint: Endpoint,
    /// Packets each way so far.
    pub sent: u64,
    /// Packets to it that were lost and have not been repaired.
    pub missing: Vec<u64>,
}

pub const fn address(host: u32, port: u16) -> SocketAddr {
    let ip = Ipv6Addr::from_bits(0x2001_0db8 << 96 | host as u128);
    SocketAddr::new(std::net::IpAddr::V6(ip), port)
}

impl Site {
    pub fn new(limits: Limits) -> Self {
        let now = Instant::now();
        let mut gateway = Gateway::new(limits, now).expect("there is randomness");
        gateway.set_control_addresses(&[CONTROL_ADDRESS]);
        Self {
            now,
            gateway,
            clients: Vec::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    pub fn join(&mut self, address: SocketAddr) {
        self.clients.push(Client {
            address,
            link: 0,
            endpoint: Endpoint::new(Settings::default()),
            sent: 0,
            missing: Vec::new(),
        });
    }

    /// Each client exchanges a packet with its peer. `lose` says whether the one to it is lost.
    pub fn exchange(&mut self, mut lose: impl FnMut(u64) -> bool) {
        let mut payload = [0x40; PACKET_LEN];
        for index in 0..self.clients.len() {
            let client = &mut self.clients[index];
            let (number, address, link) = (client.sent, client.address, client.link);
            client.sent += 1;
            payload[1..9].copy_from_slice(&number.to_be_bytes());
            self.random.fill(&mut payload[PACKET_LEN - 8..]);
            client
                .endpoint
                .on_sent(self.now, &payload, Some(Packet::data(number)));
            client.missing.push(number);
            self.send(address, PEER, link, &payload);
            self.forward(address, link, &payload);
            if !lose(number) {
                self.clients[index].receive(self.now, &payload);
            }
        }
        self.wait(STEP);
    }

    /// Moves time on in one step, and lets everyone do what is due.
    pub fn wait(&mut self, time: Duration) {
        self.now += time;
        let now = self.now;
        self.gateway.handle_timeout(now, &mut |transmit| {
            deliver(&mut self.clients, now, &transmit);
        });
        let mut buffer = [0; MAX_MESSAGE_SIZE];
        for index in 0..self.clients.len() {
            self.clients[index].endpoint.handle_timeout(now);
            while let Some(message) = self.clients[index].endpoint.poll_transmit(now, &mut buffer) {
                let Client { address, link, .. } = self.clients[index];
                self.send(
                    address,
                    message.destination(PEER),
                    link,
                    &buffer[..message.len],
                );
            }
            while self.clients[index].endpoint.poll_loss().is_some() {}
        }
    }

    /// Shows the gateway an arriving datagram, and returns the answers that are for no client.
    pub fn send(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        link: u32,
        payload: &[u8],
    ) -> Vec<Vec<u8>> {
        let datagram = Datagram {
            source: from,
            destination: to,
            payload,
        };
        let mut others = Vec::new();
        self.gateway
            .handle_from_endpoint(self.now, datagram, link, &mut |transmit| {
                if !deliver(&mut self.clients, self.now, &transmit) {
                    others.push(transmit.payload.to_vec());
                }
            });
        others
    }

    /// Shows it a datagram from the peer that leaves by `link`.
    pub fn forward(&mut self, to: SocketAddr, link: u32, payload: &[u8]) {
        let datagram = Datagram {
            source: PEER,
            destination: to,
            payload,
        };
        self.gateway
            .handle_to_link(self.now, datagram, |&own| own == link);
    }
}

impl Client {
    fn receive(&mut self, now: Instant, payload: &[u8]) {
        if is_message(payload) {
            // A late answer to a repeated request is rightly rejected.
            let _ = self.endpoint.handle_message(now, payload);
            return;
        }
        let number = u64::from_be_bytes(std::array::from_fn(|index| payload[1 + index]));
        if let Some(index) = self.missing.iter().position(|&missing| missing == number) {
            self.missing.remove(index);
            let id = self.endpoint.identify(payload);
            self.endpoint
                .on_received(now, id, Some(Packet::data(number)));
        }
    }
}

fn deliver(
    clients: &mut [Client],
    now: Instant,
    transmit: &sidekick_proxy::Transmit<'_, u32>,
) -> bool {
    let way = (transmit.destination, transmit.link);
    let client = clients
        .iter_mut()
        .find(|client| (client.address, client.link) == way);
    client
        .map(|client| client.receive(now, transmit.payload))
        .is_some()
}
