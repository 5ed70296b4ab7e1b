//! Paths that shrink, move, pause or have a thin return link, with the data going either way.

use std::time::Duration;

use sidekick::*;

use super::STACK;
use crate::network::{CLIENT, Network};
use crate::wire::*;

const SECOND: Duration = Duration::from_secs(1);

/// The payload of a 1,280-byte IPv4 packet.
const SMALL_MTU: usize = 1252;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Direction {
    Down,
    Up,
}

const BOTH: [Direction; 2] = [Direction::Down, Direction::Up];

struct Transfer {
    network: Network,
    direction: Direction,
    body: Bytes,
    kept: Kept,
}

impl Transfer {
    fn new(direction: Direction, len: usize) -> Self {
        Self::under(Controller::default(), direction, len)
    }

    fn under(controller: Controller, direction: Direction, len: usize) -> Self {
        let transport = Transport::new(controller, Assist::Off);
        let (body, kept) = (pattern(len), Kept::up_to(usize::MAX));
        let (source, sink) = (body.clone(), kept.clone());
        let server = server(STACK, transport, move |_: &Head| match direction {
            Direction::Down => Reply::Now(Response::new(200).body(source.clone())),
            Direction::Up => Reply::AfterBody(Box::new(sink.clone()), Response::new(201)),
        });
        let mut fetch = client(CLIENT.parse().unwrap(), transport);
        match direction {
            Direction::Down => fetch.send(request("GET"), kept.clone()),
            Direction::Up => fetch.send(request("PUT").body(body.clone()), Discard),
        }
        Self {
            network: Network::new(fetch, server),
            direction,
            body,
            kept,
        }
    }

    /// Whether `len` more bytes arrive within `limit`.
    fn moves(&mut self, len: usize, limit: Duration) -> bool {
        let received = || self.kept.bytes.borrow().len();
        let goal = received() + len;
        self.network.run_until(limit, |_| received() >= goal)
    }

    fn sender(&self) -> Stats {
        match self.direction {
            Direction::Down => self.network.server.connections().next().unwrap(),
            Direction::Up => self.network.client.stats(),
        }
    }

    fn finish(mut self) {
        let is_over = |network: &mut Network| network.client.outcome().is_some();
        self.network.run_until(60 * SECOND, is_over);
        let outcome = self.network.client.outcome();
        assert!(matches!(outcome, Some(Ok(()))), "{outcome:?}");
        assert!(self.kept.is_whole(&self.body));
    }
}

#[test]
fn datagrams_grow_to_what_the_path_carries_and_lost_probes_are_no_loss() {
    for direction in BOTH {
        for (mtu, found) in [(1200, 1200), (1232, 1232), (1300, 1292), (1472, 1350)] {
            let mut transfer = Transfer::new(direction, 3_000_000);
            transfer.network.set_mtu(mtu);
            (transfer.network.up.queue, transfer.network.down.queue) = (9 * SECOND, 9 * SECOND);
            assert!(transfer.moves(2_900_000, 4 * SECOND), "{direction:?} {mtu}");
            let sender = transfer.sender();
            let is_narrowed = (1200..=found).contains(&sender.datagram_bytes);
            assert!(is_narrowed && sender.packets_lost == 0, "{sender:?}");
            assert!(mtu == 1300 || sender.datagram_bytes == found, "{sender:?}");
            transfer.finish();
        }
    }
}

#[test]
fn a_small_exchange_sends_no_probe() {
    let mut transfer = Transfer::new(Direction::Down, 1000);
    assert!(transfer.moves(1000, SECOND));
    let Network { up, down, .. } = &transfer.network;
    assert_eq!((up.largest, down.largest), (1200, 1200));
}

#[test]
fn a_transfer_follows_the_mtu_down_and_up_again() {
    for direction in BOTH {
        for controller in [Controller::default(), Controller::StockCubic] {
            let mut transfer = Transfer::under(controller, direction, 6_000_000);
            let Network { up, down, .. } = &mut transfer.network;
            (up.bits_per_second, down.bits_per_second) = (1e6, 1e6);
            assert!(transfer.moves(200_000, 5 * SECOND));
            transfer.network.set_mtu(SMALL_MTU);
            transfer.network.run_for(SECOND / 2);
            assert!(
                transfer.moves(50_000, 3 * SECOND),
                "{direction:?} {controller}"
            );
            transfer.network.run_for(5 * SECOND);
            assert_eq!(transfer.sender().datagram_bytes, SMALL_MTU);
            transfer.network.set_mtu(1472);
            transfer.network.run_for(31 * SECOND);
            assert_eq!(transfer.sender().datagram_bytes, MAX_DATAGRAM);
            transfer.finish();
        }
    }
}

#[test]
fn a_transfer_follows_any_number_of_ports_and_addresses() {
    for direction in BOTH {
        for controller in [Controller::default(), Controller::StockBbr] {
            let mut transfer = Transfer::under(controller, direction, 10_000_000);
            (
                transfer.network.up.lose_every,
                transfer.network.down.lose_every,
            ) = (47, 53);
            assert!(transfer.moves(10_000, SECOND));
            for step in 0..70 {
                // Every third is a new host, and each address comes round again.
                let host = [198, 51, 100, step / 3 % 4];
                transfer.network.outside = (host, 6000 + u16::from(step % 6)).into();
                transfer.network.run_for(SECOND / 10);
                assert!(
                    transfer.moves(20_000, 3 * SECOND),
                    "{direction:?} {controller} {step}"
                );
            }
            transfer.network.run_for(SECOND / 2);
            let peer = transfer.network.server.connections().next().unwrap().peer;
            assert_eq!(peer.ip(), transfer.network.outside.ip());
            transfer.finish();
        }
    }
}

#[test]
fn a_new_address_may_have_a_smaller_mtu_and_begin_with_an_outage() {
    for direction in BOTH {
        let mut transfer = Transfer::new(direction, 3_000_000);
        assert!(transfer.moves(500_000, 2 * SECOND));
        transfer.network.outside = "198.51.100.7:7".parse().unwrap();
        transfer.network.down.mtu = 0;
        transfer.network.run_for(SECOND);
        transfer.network.set_mtu(0);
        transfer.network.run_for(20 * SECOND);
        transfer.network.set_mtu(SMALL_MTU);
        assert!(transfer.moves(20_000, 2 * SECOND), "{direction:?}");
        transfer.finish();
    }
}

#[test]
fn an_address_that_never_answers_gets_little_and_is_given_up() {
    let mut transfer = Transfer::new(Direction::Down, 3_000_000);
    assert!(transfer.moves(500_000, 2 * SECOND));
    let Network { client, server, .. } = &mut transfer.network;
    let mut datagram = [0; MAX_DATAGRAM];
    sleep(SECOND);
    client.handle_timeout(now());
    let len = client.poll_transmit(now(), &mut datagram).unwrap().len;
    let stray = route_from("198.51.100.7:7".parse().unwrap()).reversed();
    server.handle_datagram(now(), stray, &mut datagram[..len]);
    let (mut astray, mut has_returned) = (0, false);
    for _ in 0..200 {
        sleep(SECOND / 20);
        server.handle_timeout(now());
        while let Some(sent) = server.poll_transmit(now(), &mut datagram) {
            astray += if sent.route == stray { sent.len } else { 0 };
            has_returned = sent.route != stray;
        }
    }
    assert!((1..=3 * len).contains(&astray) && has_returned, "{astray}");
    transfer.finish();
}

#[test]
fn data_flows_within_two_seconds_of_any_outage() {
    for direction in BOTH {
        for (seconds, delay) in [
            (3, 30),
            (20, 30),
            (40, 30),
            (330, 30),
            (21, 300),
            (330, 300),
        ] {
            let mut transfer = Transfer::new(direction, 4_000_000);
            let delay = Duration::from_millis(delay);
            (transfer.network.up.delay, transfer.network.down.delay) = (delay, delay);
            assert!(transfer.moves(500_000, 10 * SECOND));
            transfer.network.set_mtu(0);
            transfer.network.run_for(SECOND);
            let before = transfer.network.down.offered;
            transfer.network.run_for((seconds - 1) * SECOND);
            assert!(transfer.network.down.offered - before < 80);
            transfer.network.set_mtu(1472);
            assert!(
                transfer.moves(1, 2 * SECOND),
                "{direction:?} {seconds} {delay:?}"
            );
            transfer.finish();
        }
    }
}

#[test]
fn a_client_that_has_slept_is_soon_back_at_speed() {
    for direction in BOTH {
        for controller in [Controller::default(), Controller::Own(Algorithm::Bbr)] {
            let mut transfer = Transfer::under(controller, direction, 4_000_000);
            assert!(transfer.moves(1_000_000, 3 * SECOND));
            transfer.network.is_asleep = true;
            transfer.network.run_for(330 * SECOND);
            transfer.network.is_asleep = false;
            assert!(
                transfer.moves(1_000_000, 3 * SECOND),
                "{direction:?} {controller}"
            );
            assert!(transfer.sender().rtt < SECOND);
            transfer.finish();
        }
    }
}

/// Unthinned, one ACK a packet would hold these to a sixth of the link, and tquic's one for two to a third.
#[test]
fn acks_are_thinned_to_fit_the_return_link() {
    for direction in BOTH {
        for (rate, queue) in [(100e3, 100), (100e3, 2000), (300e3, 500)] {
            for controller in [Controller::default(), Controller::StockCubic] {
                let mut transfer = Transfer::under(controller, direction, 8_000_000);
                let thin = match direction {
                    Direction::Down => &mut transfer.network.up,
                    Direction::Up => &mut transfer.network.down,
                };
                (thin.bits_per_second, thin.queue) = (rate, Duration::from_millis(queue));
                transfer.network.run_for(5 * SECOND);
                let case = format!("{direction:?} {rate} {queue} {controller}");
                assert!(transfer.moves(2_000_000, 2 * SECOND), "{case}");
            }
        }
    }
}

#[test]
fn a_queue_of_data_thins_no_acks() {
    let mut transfer = Transfer::under(Controller::StockCubic, Direction::Down, 12_000_000);
    transfer.network.down.queue = SECOND / 2;
    assert!(transfer.moves(11_000_000, 12 * SECOND));
    let client = transfer.network.client.stats();
    assert!(
        client.packets_sent * 10 > client.packets_received * 9,
        "{client:?}"
    );
}
