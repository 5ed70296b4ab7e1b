//! CONNECT-IP and coded repair, over a seeded lossy link in virtual time.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use etherparse::{Icmpv4Type, PacketBuilder, SlicedPacket, TransportSlice, icmpv4};
use sidekick::tunnel::*;
use sidekick::{Endpoint, Identity, Trust};

use crate::wire::{now, route_from, sleep};

const ORIGIN: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 9);
const OWN: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const TICK: Duration = Duration::from_millis(1);
const DELAY: Duration = Duration::from_millis(40);
/// 10 Mbit/s.
const TIME_PER_BYTE: Duration = Duration::from_nanos(800);

/// What the server has routed.
#[derive(Default)]
struct Routed(Vec<Vec<u8>>);

impl Network for Routed {
    fn resolve(&mut self, _: TunnelId, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        Ok(vec![OWN.into()])
    }

    fn connect(&mut self, _: TunnelId, _: SocketAddr) -> io::Result<()> {
        Ok(())
    }

    fn send(&mut self, _: TunnelId, _: &[u8]) {}

    fn send_packet(&mut self, packet: &[u8]) {
        self.0.push(packet.into());
    }

    fn disconnect(&mut self, _: TunnelId) {}
}

/// One direction: a bottleneck with a deep queue, a delay, and random loss.
struct Link {
    flying: VecDeque<(Instant, Vec<u8>)>,
    free_at: Instant,
    loss: f64,
    rng: fastrand::Rng,
}

impl Link {
    fn new(seed: u64) -> Self {
        let (flying, rng) = (VecDeque::new(), fastrand::Rng::with_seed(seed));
        Self {
            flying,
            free_at: now(),
            loss: 0.0,
            rng,
        }
    }

    /// Takes what `from` sends, and returns what arrives.
    fn carry(&mut self, from: &mut dyn Endpoint) -> Vec<Vec<u8>> {
        from.handle_timeout(now());
        let mut buffer = [0; MAX_PACKET];
        while let Some(sent) = from.poll_transmit(now(), &mut buffer) {
            self.free_at = self.free_at.max(now()) + TIME_PER_BYTE * sent.len as u32;
            if self.rng.f64() >= self.loss {
                self.flying
                    .push_back((self.free_at + DELAY, buffer[..sent.len].into()));
            }
        }
        let due = self.flying.partition_point(|&(at, _)| at <= now());
        self.flying.drain(..due).map(|(_, packet)| packet).collect()
    }
}

struct Rig {
    server: Server<Routed>,
    client: Client,
    port: u16,
    tunnel: Handle,
    address: Ipv4Addr,
    up: Link,
    down: Link,
    /// What the client has received, and when.
    received: Vec<(Instant, Vec<u8>)>,
}

fn server() -> Server<Routed> {
    let identity = Identity::self_signed(&["localhost"]).unwrap();
    let server = Server::new(
        &identity,
        "sesame",
        Guard::default(),
        MAX_PACKET,
        Routed::default(),
    );
    let mut server = server.unwrap();
    // A public range, which the guard would otherwise leave open.
    server.set_pool(&Pool::new(&["192.0.2.128/25".parse().unwrap()]).unwrap());
    server
}

impl Rig {
    fn new(coded: bool) -> Self {
        Self::connect(server(), 5000, &Lease::new(true, true), coded)
    }

    fn connect(server: Server<Routed>, port: u16, lease: &Lease, coded: bool) -> Self {
        let mut options = Options::new("localhost", Mode::Reliable);
        (options.token, options.in_order, options.coded) = (Some("sesame".into()), true, coded);
        let route = route_from(([192, 0, 2, 2], port).into());
        let mut client = Client::connect(now(), route, &Trust::anyone(), options).unwrap();
        let mut rig = Self {
            tunnel: client.open_ip(lease),
            server,
            client,
            port,
            address: Ipv4Addr::UNSPECIFIED,
            up: Link::new(1),
            down: Link::new(2),
            received: Vec::new(),
        };
        rig.run(500);
        rig
    }

    fn run(&mut self, ticks: u32) {
        let route = route_from(([192, 0, 2, 2], self.port).into());
        for _ in 0..ticks {
            for mut packet in self.up.carry(&mut self.client) {
                self.server
                    .handle_datagram(now(), route.reversed(), &mut packet);
            }
            for mut packet in self.down.carry(&mut self.server) {
                self.client.handle_datagram(now(), route, &mut packet);
            }
            while let Some((_, event)) = self.client.poll_event(now()) {
                match event {
                    Event::Payload(packet) => self.received.push((now(), packet.into())),
                    Event::Addresses(all) => {
                        self.address = all[0].addr().to_string().parse().unwrap()
                    }
                    Event::Opened => {}
                    other => panic!("{other:?}"),
                }
            }
            sleep(TICK);
        }
    }

    /// Sends each flow's packets down at its interval in ticks, and returns the number and the
    /// delay of those that arrived, by flow.
    fn stream<const N: usize>(
        &mut self,
        ticks: u32,
        flows: [(u32, usize); N],
    ) -> [Vec<(u32, Duration)>; N] {
        let start = now();
        for tick in 0..ticks {
            for (port, &(interval, len)) in (0..).zip(&flows) {
                if tick % interval == 0 {
                    let packet = udp(ORIGIN, self.address, port, tick, len);
                    self.server.handle_packet(now(), &packet);
                }
            }
            self.run(1);
        }
        self.run(1500);
        let mut arrived = [const { Vec::new() }; N];
        for (at, packet) in self.received.drain(..) {
            let tick = u32::from_be_bytes(packet[28..32].try_into().unwrap());
            arrived[usize::from(packet[21])].push((tick, at - start - TICK * tick));
        }
        arrived
    }

    fn server_stats(&self) -> Stats {
        self.server.connections().last().unwrap()
    }
}

/// An IPv4 packet of `len` bytes that may not be fragmented.
fn udp(from: Ipv4Addr, to: Ipv4Addr, port: u16, number: u32, len: usize) -> Vec<u8> {
    let (mut payload, mut packet) = (number.to_be_bytes().to_vec(), Vec::new());
    payload.resize(len - 28, number as u8);
    let builder = PacketBuilder::ipv4(from.octets(), to.octets(), 64).udp(port, 7);
    builder.write(&mut packet, &payload).unwrap();
    packet
}

fn unreachable(packet: &[u8]) -> icmpv4::DestUnreachableHeader {
    match SlicedPacket::from_ip(packet).unwrap().transport {
        Some(TransportSlice::Icmpv4(icmp)) => match icmp.icmp_type() {
            Icmpv4Type::DestinationUnreachable(cause) => cause,
            other => panic!("{other:?}"),
        },
        other => panic!("{other:?}"),
    }
}

fn late_share(arrived: &[(u32, Duration)], late: Duration) -> f64 {
    arrived.iter().filter(|&&(_, delay)| delay > late).count() as f64 / arrived.len() as f64
}

#[test]
fn only_sound_packets_from_the_own_address_to_open_ones_are_routed() {
    let mut rig = Rig::new(true);
    let (own, other) = (rig.address, Ipv4Addr::new(192, 0, 2, 129));
    let good = udp(own, ORIGIN, 1, 0, 100);
    let closed = [OWN, other, [10, 0, 0, 1].into()].map(|to| udp(own, to, 1, 0, 100));
    for packet in closed
        .iter()
        .chain([&udp(other, ORIGIN, 1, 0, 100), &good[..50].into(), &good])
    {
        rig.client.send(now(), rig.tunnel, packet);
    }
    rig.run(200);
    assert_eq!(rig.server.network().0, [good]);
    let (client, server) = (rig.client.stats(), rig.server_stats());
    assert_eq!(
        (client.malformed, client.foreign_source, server.prohibited),
        (1, 1, 3)
    );
    assert_eq!(rig.received.len(), 4);
    for (_, error) in &rig.received {
        assert_eq!(
            unreachable(error),
            icmpv4::DestUnreachableHeader::FilterProhibited
        );
    }
}

#[test]
fn a_packet_over_the_mtu_gets_an_error_unless_it_may_be_fragmented() {
    for coded in [true, false] {
        let mut rig = Rig::new(coded);
        let mtu = rig.client.mtu(rig.tunnel);
        assert!((1350..1400).contains(&mtu), "{mtu}");
        let [fits, too_big, mut splittable] =
            [mtu, mtu + 1, 1500].map(|len| udp(ORIGIN, rig.address, 1, 0, len));
        splittable[6] = 0;
        for packet in [&fits, &too_big, &splittable] {
            rig.server.handle_packet(now(), packet);
        }
        rig.run(200);
        let mut received: Vec<_> = rig.received.drain(..).map(|(_, packet)| packet).collect();
        received.sort_by_key(Vec::len);
        assert_eq!(received, [fits, splittable]);
        let next_hop_mtu = mtu as u16;
        let expected = icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu };
        assert_eq!(unreachable(&rig.server.network().0[0]), expected);
    }
}

#[test]
fn an_address_goes_only_to_the_holder_of_its_lease() {
    let mut lease = Lease::new(true, false);
    let first = Rig::connect(server(), 5000, &lease, true);
    let address = first.address;
    let mut stranger = Lease::new(true, false);
    for each in [&mut lease, &mut stranger] {
        each.remember(&[IpAddr::from(address).into()]);
    }
    let second = Rig::connect(first.server, 5001, &stranger, true);
    assert_ne!(second.address, address);
    // The first connection is still open at the server.
    let mut again = Rig::connect(second.server, 5002, &lease, true);
    assert_eq!(again.address, address);
    assert_eq!(again.stream(1, [(1, 100)])[0].len(), 1);
    assert_eq!(
        Rig::connect(server(), 5003, &stranger, true).address,
        address
    );
}

#[test]
fn symbols_repair_most_losses_without_a_round_trip_and_each_flow_stays_in_order() {
    let late_shares = [true, false].map(|coded| {
        let mut rig = Rig::new(coded);
        (rig.up.loss, rig.down.loss) = (0.05, 0.05);
        rig.stream(5000, [(4, 1300)]);
        let flows = rig.stream(8000, [(4, 1300), (16, 1300)]);
        if coded {
            for (arrived, interval) in flows.iter().zip([4, 16]) {
                assert!(
                    arrived
                        .iter()
                        .map(|&(tick, _)| tick)
                        .eq((0..8000).step_by(interval))
                );
            }
        }
        late_share(&flows[0], 3 * DELAY)
    });
    assert!(late_shares[0] < 0.2 * late_shares[1], "{late_shares:?}");
}

#[test]
fn a_clean_link_gets_almost_no_symbols() {
    let mut rig = Rig::new(true);
    rig.stream(10_000, [(2, 1300)]);
    let stats = rig.server_stats();
    assert!(stats.symbols * 100 < stats.sent, "{stats:?}");
}

#[test]
fn a_call_is_neither_lost_nor_held_beside_a_flood() {
    let mut rig = Rig::new(true);
    (rig.up.loss, rig.down.loss) = (0.02, 0.02);
    rig.stream(3000, [(1, 1350)]);
    let [flood, call] = rig.stream(10_000, [(1, 1350), (20, 200)]);
    assert_eq!(call.len(), 500);
    assert!(
        late_share(&call, 3 * DELAY) < 0.02,
        "{}",
        late_share(&call, 3 * DELAY)
    );
    assert!(
        flood.len() > 6000 && flood.is_sorted_by_key(|&(tick, _)| tick),
        "{}",
        flood.len()
    );
    assert!(rig.server_stats().aqm_dropped > 0);
}

#[test]
fn a_standing_queue_marks_a_flow_that_can_take_marks() {
    let mut rig = Rig::new(true);
    let mut packet = udp(ORIGIN, rig.address, 1, 0, 1350);
    packet[1] = 0b10;
    for _ in 0..3000 {
        rig.server.handle_packet(now(), &packet);
        rig.run(1);
    }
    let marked: Vec<_> = rig
        .received
        .iter()
        .filter(|(_, packet)| packet[1] == 0b11)
        .collect();
    let header = etherparse::Ipv4Header::from_slice(&marked[0].1).unwrap().0;
    assert_eq!(header.header_checksum, header.calc_header_checksum());
    assert_eq!(rig.server_stats().aqm_dropped, 0);
}
