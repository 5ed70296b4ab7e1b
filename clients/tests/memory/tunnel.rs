//! The tunnel's client against its server. The resolver and the targets are mocks.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use sidekick::tunnel::*;
use sidekick::{Endpoint, Error, Identity, Route, Trust};

use crate::wire::{now, route_from, sleep};

const TOKEN: &str = "sesame";
const TARGET: &str = "198.51.100.9:7";
const OWN: &str = "203.0.113.1";
const STEP: Duration = Duration::from_millis(5);

/// Every target echoes.
#[derive(Default)]
struct Mock {
    lookups: Vec<(TunnelId, String)>,
    sockets: BTreeMap<TunnelId, SocketAddr>,
    sent: Vec<(TunnelId, Vec<u8>)>,
}

impl Network for Mock {
    fn resolve(&mut self, tunnel: TunnelId, name: &str) -> io::Result<()> {
        self.lookups.push((tunnel, name.into()));
        Ok(())
    }

    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        Ok(vec![OWN.parse().unwrap()])
    }

    fn connect(&mut self, tunnel: TunnelId, target: SocketAddr) -> io::Result<()> {
        self.sockets.insert(tunnel, target);
        Ok(())
    }

    fn send(&mut self, tunnel: TunnelId, payload: &[u8]) {
        self.sent.push((tunnel, payload.into()));
    }

    fn disconnect(&mut self, tunnel: TunnelId) {
        self.sockets.remove(&tunnel);
    }
}

struct Rig {
    client: Client,
    server: Server<Mock>,
    route: Route,
    /// The client's address as the server sees it.
    seen_as: SocketAddr,
    lose_every: u64,
    carried: [u64; 2],
    echoes: Vec<Vec<u8>>,
    opened: usize,
    closed: Vec<Error>,
}

impl Rig {
    fn new(mode: Mode, adjust: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options::new("localhost", mode);
        options.token = Some(TOKEN.into());
        adjust(&mut options);
        let route = route_from("192.0.2.2:5000".parse().unwrap());
        let identity = Identity::self_signed(&["localhost"]).unwrap();
        Self {
            client: Client::connect(now(), route, &Trust::anyone(), options).unwrap(),
            server: Server::new(
                &identity,
                TOKEN,
                Guard::default(),
                MAX_PACKET,
                Mock::default(),
            )
            .unwrap(),
            route,
            seen_as: route.local,
            lose_every: u64::MAX,
            carried: [0; 2],
            echoes: Vec::new(),
            opened: 0,
            closed: Vec::new(),
        }
    }

    fn open(&mut self, target: &str) -> Handle {
        let tunnel = self.client.open(target.parse().unwrap());
        self.run(20);
        tunnel
    }

    /// Sends numbered payloads, and returns the numbers that came back.
    fn echo(&mut self, tunnel: Handle, count: u8) -> Vec<u8> {
        for number in 0..count {
            self.client.send(now(), tunnel, &[number; 1200]);
            self.run(1);
        }
        self.run(200);
        self.echoes.drain(..).map(|payload| payload[0]).collect()
    }

    fn run(&mut self, round_trips: u32) {
        for _ in 0..round_trips {
            self.carry_up();
            self.carry_down();
            while let Some((_, event)) = self.client.poll_event(now()) {
                match event {
                    Event::Opened => self.opened += 1,
                    Event::Payload(payload) => self.echoes.push(payload.into()),
                    Event::Closed(error) => self.closed.push(error),
                    _ => {}
                }
            }
        }
    }

    fn carry_up(&mut self) {
        for (_, mut packet) in transmit(&mut self.client, &mut self.carried[0], self.lose_every) {
            let route = route_from(self.seen_as).reversed();
            self.server.handle_datagram(now(), route, &mut packet);
        }
    }

    fn carry_down(&mut self) {
        for (tunnel, name) in std::mem::take(&mut self.server.network().lookups) {
            let found: &[&str] = match name.as_str() {
                "slow.test" => continue,
                "inside.test" => &["10.0.0.1", "::ffff:127.0.0.1"],
                "mixed.test" => &["10.0.0.1", "::ffff:198.51.100.9"],
                _ => &[],
            };
            let found: Vec<_> = found.iter().map(|ip| ip.parse().unwrap()).collect();
            self.server.handle_resolved(tunnel, &found);
        }
        for (tunnel, payload) in std::mem::take(&mut self.server.network().sent) {
            self.server.handle_reply(now(), tunnel, &payload);
        }
        for (route, mut packet) in transmit(&mut self.server, &mut self.carried[1], self.lose_every)
        {
            if route.peer == self.seen_as {
                self.client.handle_datagram(now(), self.route, &mut packet);
            }
        }
    }

    #[track_caller]
    fn assert_refused(&mut self, target: &str, expected: u16, words: &str) {
        self.open(target);
        self.assert_last_refusal(expected, words);
    }

    #[track_caller]
    fn assert_last_refusal(&mut self, expected: u16, words: &str) {
        let error = self.closed.pop().unwrap();
        assert!(
            matches!(error, Error::TunnelRefused { status, .. } if status == expected),
            "{error}"
        );
        assert!(error.to_string().contains(words), "{error}");
    }
}

/// What an endpoint sends and the path does not lose, half a round trip later.
fn transmit(from: &mut dyn Endpoint, count: &mut u64, lose_every: u64) -> Vec<(Route, Vec<u8>)> {
    from.handle_timeout(now());
    let (mut buffer, mut packets) = ([0; MAX_PACKET], Vec::new());
    while let Some(sent) = from.poll_transmit(now(), &mut buffer) {
        *count += 1;
        if !count.is_multiple_of(lose_every) {
            packets.push((sent.route, buffer[..sent.len].to_vec()));
        }
    }
    sleep(STEP);
    packets
}

fn echo_through_loss(mode: Mode, adjust: impl FnOnce(&mut Options)) -> Vec<u8> {
    let mut rig = Rig::new(mode, adjust);
    let tunnel = rig.open(TARGET);
    rig.lose_every = 7;
    rig.echo(tunnel, 200)
}

fn is_whole(mut numbers: Vec<u8>) -> bool {
    numbers.sort_unstable();
    numbers.dedup();
    numbers.into_iter().eq(0..200)
}

#[test]
fn only_datagram_mode_leaves_losses() {
    assert!((100..190).contains(&echo_through_loss(Mode::Datagram, |_| {}).len()));
    assert!(
        echo_through_loss(Mode::Stream, |_| {})
            .into_iter()
            .eq(0..200)
    );
    let grouped = echo_through_loss(Mode::Stream, |options| options.streams = 4);
    assert!(!grouped.is_sorted() && is_whole(grouped));
    for mode in [Mode::Reliable, Mode::Tecc] {
        let repaired = echo_through_loss(mode, |_| {});
        assert!(!repaired.is_sorted() && is_whole(repaired));
    }
}

#[test]
fn repairs_keep_to_their_limit() {
    assert!(echo_through_loss(Mode::Reliable, |options| options.repairs = 0).len() < 190);
}

#[test]
fn repairs_can_keep_their_place() {
    let mut numbers = echo_through_loss(Mode::Reliable, |options| options.in_order = true);
    numbers.dedup();
    assert!(numbers.into_iter().eq(0..200));
}

#[test]
fn payloads_sent_before_the_answer_arrive_at_the_permitted_address() {
    let mut rig = Rig::new(Mode::Datagram, |_| {});
    let tunnel = rig.client.open("mixed.test:7".parse().unwrap());
    rig.client.send(now(), tunnel, b"early");
    rig.client.send(now(), tunnel, b"");
    rig.run(10);
    assert_eq!(rig.echoes, [&b"early"[..], b""]);
    assert!(
        rig.server
            .network()
            .sockets
            .values()
            .eq([&TARGET.parse().unwrap()])
    );
}

#[test]
fn only_a_stream_carries_what_no_packet_holds() {
    for (mode, sizes) in [
        (Mode::Reliable, &[1350][..]),
        (Mode::Stream, &[60_000, 1350]),
    ] {
        let mut rig = Rig::new(mode, |_| {});
        let tunnel = rig.open(TARGET);
        rig.client.send(now(), tunnel, &[1; 60_000]);
        rig.client.send(now(), tunnel, &[2; 1350]);
        rig.run(100);
        assert!(
            rig.echoes.iter().map(Vec::len).eq(sizes.iter().copied()),
            "{mode}"
        );
    }
}

#[test]
fn coded_repair_splits_what_an_ethernet_frame_holds_from_the_first_payload_on() {
    for (coded, packet_size, echoed) in [
        (true, MAX_PACKET, 50),
        (true, 1200, 50),
        (false, MAX_PACKET, 0),
    ] {
        let mut rig = Rig::new(Mode::Reliable, |options| {
            (options.coded, options.packet_size, options.in_order) = (coded, packet_size, true);
        });
        let tunnel = rig.client.open(TARGET.parse().unwrap());
        let payload = |number| Vec::from_iter((0..1452).map(|at: u32| (at / 7 + number) as u8));
        for number in 0..50 {
            rig.lose_every = if number < 10 { u64::MAX } else { 7 };
            rig.client.send(now(), tunnel, &payload(number));
            rig.run(if number == 0 { 10 } else { 1 });
        }
        rig.run(100);
        assert!(rig.echoes.iter().cloned().eq((0..echoed).map(payload)));
        assert_eq!(rig.client.stats().oversized, u64::from(50 - echoed));
    }
}

#[test]
fn the_templates_of_the_rfc_reach_the_target() {
    for template in [
        "/masque{?target_host,target_port}",
        "/masque?h={target_host}&p={target_port}",
    ] {
        let mut rig = Rig::new(Mode::Reliable, |options| options.template = template.into());
        rig.open("[2001:db8::42]:443");
        let targets = rig.server.network().sockets.values();
        assert!(
            targets.eq([&"[2001:db8::42]:443".parse().unwrap()]),
            "{template}"
        );
    }
}

#[test]
fn each_refusal_has_its_status_and_cause() {
    for token in [None, Some("wrong".into())] {
        Rig::new(Mode::Tecc, |options| options.token = token).assert_refused(TARGET, 407, "token");
    }
    Rig::new(Mode::Datagram, |options| options.packet_size = 1210)
        .assert_refused(TARGET, 400, "MTU");
    Rig::new(Mode::Tecc, |options| options.template = "/".into())
        .assert_refused(TARGET, 404, "path");
    let mut rig = Rig::new(Mode::Tecc, |_| {});
    for target in [
        "127.0.0.1:7",
        "[::ffff:10.0.0.1]:7",
        "inside.test:7",
        &format!("{OWN}:7"),
    ] {
        rig.assert_refused(target, 403, "not allowed");
    }
    rig.assert_refused("absent.test:7", 502, "does not resolve");
    rig.open("slow.test:7");
    rig.run(1200);
    rig.assert_last_refusal(504, "too long");
    assert!(rig.server.network().sockets.is_empty());
}

#[test]
fn tunnels_queues_and_idle_time_are_bounded() {
    let mut rig = Rig::new(Mode::Reliable, |_| {});
    let tunnels: Vec<_> = (0..64).map(|_| rig.open(TARGET)).collect();
    rig.assert_refused(TARGET, 429, "too many");
    rig.client.close_tunnel(tunnels[0]);
    rig.open(TARGET);
    assert_eq!((rig.opened, rig.server.network().sockets.len()), (65, 64));

    let flooded = *rig.server.network().sockets.keys().next().unwrap();
    (0..20_000).for_each(|_| rig.server.handle_reply(now(), flooded, &[0; 1200]));
    assert!(rig.server.connections().next().unwrap().overflowed > 15_000);

    rig.run(19_000);
    assert_eq!(rig.closed.len(), 64);
    assert!(rig.server.network().sockets.is_empty());
    rig.run(3000);
    assert!(rig.client.is_closed());
}

#[test]
fn a_tunnel_survives_changes_of_address() {
    let mut rig = Rig::new(Mode::Reliable, |_| {});
    let tunnel = rig.open(TARGET);
    for address in ["192.0.2.2:6000", "192.0.2.77:7000", "192.0.2.78:8000"] {
        rig.seen_as = address.parse().unwrap();
        assert!(is_whole(rig.echo(tunnel, 200)), "{address}");
    }
}
