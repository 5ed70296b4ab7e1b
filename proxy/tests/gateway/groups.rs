//! Receivers of a multicast stream at a gateway, with no delay between them.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick_protocol::{
    Endpoint, Goal, MAX_MESSAGE_SIZE, Packet, Rejected, Settings, Status, is_message,
};
use sidekick_proxy::{Datagram, Ecn, Gateway, Limits};

const SENDER: SocketAddr = address([198, 51, 100, 2], 5004);
const GROUP: SocketAddr = address([233, 252, 0, 1], 5004);
const INTERVAL: Duration = Duration::from_millis(10);

/// The link type is a segment's number.
struct Site {
    now: Instant,
    gateway: Gateway<u64>,
    receivers: Vec<Receiver>,
    group: SocketAddr,
    sent: u64,
}

struct Receiver {
    address: SocketAddr,
    segment: u64,
    endpoint: Endpoint,
    received: BTreeSet<u64>,
    repairs: u64,
}

#[test]
fn each_receiver_is_sent_just_what_it_lost() {
    let mut site = Site::with_receivers(Limits::default(), 16);
    site.stream(500, |receiver, number| (number + receiver) % 10 == 0);
    site.stream(1, |_, _| false);
    for receiver in &site.receivers {
        assert_eq!(receiver.received.len() as u64, site.sent);
        assert_eq!(receiver.repairs, 50);
    }
}

#[test]
fn a_loss_is_repaired_long_after_the_last_eack() {
    let mut site = Site::with_receivers(Limits::default(), 1);
    site.stream(2000, |_, number| number % 600 >= 594);
    assert_eq!(site.receivers[0].received.len() as u64, site.sent);
}

#[test]
fn a_thousand_receivers_need_no_more_cache_and_little_state() {
    let [one, thousand] = [1, 1000].map(|count| {
        let mut site = Site::with_receivers(Limits::default(), count);
        site.stream(60, |receiver, number| (number + receiver) % 10 == 0);
        site.gateway.stats()
    });
    assert_eq!((thousand.sessions, thousand.groups), (1000, 1));
    assert_eq!(thousand.cache_bytes, one.cache_bytes);
    assert!(thousand.state_bytes < 1000 * 1000, "{thousand:?}");
}

#[test]
fn receivers_join_midway_and_the_last_to_leave_frees_the_cache() {
    let mut site = Site::with_receivers(Limits::default(), 1);
    site.join(host(1), 0);
    site.stream(10, |_, _| false);
    site.receivers[0].endpoint.close();
    site.stream(50, |_, number| number % 10 == 5);
    assert_eq!(site.repairs(), [0, 5]);

    site.receivers[1].endpoint.close();
    site.stream(1, |_, _| false);
    let stats = site.gateway.stats();
    assert_eq!(
        (stats.groups, stats.cache_bytes, stats.state_bytes),
        (0, 0, 0)
    );
}

#[test]
fn the_sessions_of_one_host_share_one_repair_rate() {
    let mut site = Site::new(Limits::default(), GROUP);
    for port in 1..=20 {
        site.join(address([192, 0, 2, 2], port), 0);
    }
    site.stream(10, |_, _| false);
    site.stream(400, |_, number| number % 4 == 0);
    let repairs: u64 = site.repairs().iter().sum();
    assert!((150..=site.sent / 2).contains(&repairs), "{repairs}");
}

#[test]
fn a_group_keeps_to_the_cache_limit() {
    let mut limits = Limits::default();
    limits.cache_bytes_per_session = 8 << 10;
    let mut site = Site::with_receivers(limits, 2);
    site.stream(300, |_, number| number % 50 == 25);
    assert_eq!(site.gateway.stats().cache_bytes, 8 << 10);
    assert_eq!(site.repairs(), [6, 6]);
}

#[test]
fn nothing_is_repaired_to_another_segment() {
    let mut site = Site::with_receivers(Limits::default(), 1);
    site.join(host(1), 7);
    site.stream(10, |_, _| false);
    site.stream(100, |_, number| number % 10 == 5);
    assert_eq!(site.repairs(), [10, 0]);
}

#[test]
fn a_receiver_that_the_stream_does_not_reach_is_sent_none_of_it() {
    let mut site = Site::with_receivers(Limits::default(), 1);
    site.join(host(1), 0);
    for guess in 0..50 {
        site.receivers[1].take(site.now, &datagram(1000 + 2 * guess));
        site.stream(2, |receiver, _| receiver == 1);
    }
    assert_eq!(site.gateway.stats().sessions, 2);
    assert_eq!(site.repairs(), [0, 0]);
}

#[test]
fn a_unicast_or_link_local_address_is_no_group() {
    for group in ["192.0.2.9:5000", "224.0.0.251:5353", "[ff02::fb]:5353"] {
        let mut site = Site::new(Limits::default(), group.parse().unwrap());
        site.join(host(0), 0);
        site.stream(10, |_, _| false);
        let stats = site.gateway.stats();
        assert_eq!(stats.sessions_opened, 0, "{group}");
        assert!(stats.rejected[&Rejected::BadField] > 0, "{group}");
    }
}

#[test]
fn repairs_cannot_be_aimed_at_a_group() {
    let mut site = Site::new(Limits::default(), GROUP);
    site.join(address([233, 252, 0, 2], 5004), 0);
    site.stream(10, |_, _| false);
    assert_eq!(site.receivers[0].endpoint.stats().messages_received, 0);
}

impl Site {
    fn new(limits: Limits, group: SocketAddr) -> Self {
        let now = Instant::now();
        Self {
            now,
            gateway: Gateway::new(limits, now).unwrap().with_segments(|&n| n),
            receivers: Vec::new(),
            group,
            sent: 0,
        }
    }

    fn with_receivers(limits: Limits, count: u16) -> Self {
        let mut site = Self::new(limits, GROUP);
        (0..count).for_each(|index| site.join(host(index), 0));
        site.stream(10, |_, _| false);
        let is_assisted = |r: &Receiver| r.endpoint.stats().status == Status::Assisted;
        assert!(site.receivers.iter().all(is_assisted));
        site
    }

    fn join(&mut self, address: SocketAddr, segment: u64) {
        let mut settings = Settings::default().for_group(self.group);
        settings.goal = Goal::Latency;
        self.receivers.push(Receiver {
            address,
            segment,
            endpoint: Endpoint::new(settings),
            received: BTreeSet::new(),
            repairs: 0,
        });
    }

    /// Sends on segment 0. `is_lost` takes a receiver's index and a packet's number.
    fn stream(&mut self, count: u64, is_lost: impl Fn(u64, u64) -> bool) {
        for number in self.sent..self.sent + count {
            self.now += INTERVAL;
            let packet = Datagram {
                source: SENDER,
                destination: self.group,
                payload: &datagram(number),
            };
            self.gateway
                .handle_to_group_with_ecn(self.now, packet, ecn_of(packet.payload), 0);
            self.gateway.handle_timeout(self.now, &mut |_| {});
            for (index, receiver) in (0..).zip(&mut self.receivers) {
                if !is_lost(index, number) {
                    receiver.take(self.now, packet.payload);
                }
                receiver.talk(self.now, &mut self.gateway);
            }
        }
        self.sent += count;
    }

    fn repairs(&self) -> Vec<u64> {
        self.receivers.iter().map(|r| r.repairs).collect()
    }
}

impl Receiver {
    fn take(&mut self, now: Instant, payload: &[u8]) {
        let number = u64::from_be_bytes(*payload.first_chunk().unwrap());
        if self.received.insert(number) {
            let id = self.endpoint.identify(payload);
            self.endpoint
                .on_received(now, id, Some(Packet::data(number)));
        }
    }

    fn talk(&mut self, now: Instant, gateway: &mut Gateway<u64>) {
        let mut buffer = [0; MAX_MESSAGE_SIZE];
        self.endpoint.handle_timeout(now);
        while let Some(transmit) = self.endpoint.poll_transmit(now, &mut buffer) {
            let request = Datagram {
                source: self.address,
                destination: SENDER,
                payload: &buffer[..transmit.len],
            };
            gateway.handle_from_endpoint_with_ecn(now, request, self.segment, &mut |reply, ecn| {
                assert_eq!((reply.source, reply.destination), (SENDER, self.address));
                if is_message(reply.payload) {
                    let _ = self.endpoint.handle_message(now, reply.payload);
                } else {
                    assert_eq!(ecn, ecn_of(reply.payload));
                    self.repairs += 1;
                    self.take(now, reply.payload);
                }
            });
        }
    }
}

fn datagram(number: u64) -> Vec<u8> {
    number.to_be_bytes().repeat(30)
}

/// The stream's packets take each codepoint in turn, and every repair has to keep its own.
fn ecn_of(payload: &[u8]) -> Ecn {
    Ecn::from_bits(payload[7])
}

/// From the range kept for benchmarks, which has room for a thousand.
fn host(index: u16) -> SocketAddr {
    let [high, low] = index.to_be_bytes();
    address([198, 18, high, low], 5000)
}

const fn address([a, b, c, d]: [u8; 4], port: u16) -> SocketAddr {
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::new(a, b, c, d)), port)
}
