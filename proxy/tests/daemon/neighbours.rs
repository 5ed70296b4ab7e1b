//! What an endpoint hears from the real proxy of a TCP connection that shares the interface.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::client::{Client, Sockets};
use crate::network::{Family, HANG_TIMEOUT, Network, Side, eventually, isolated};
use crate::process::Proxy;

/// The datagrams of one GSO frame, and their length.
const GROUP: (usize, usize) = (10, 1200);
/// The flow's bytes over which a ratio is taken.
const MEASURED: u64 = 1_000_000;

/// The ends of a connection, on the endpoint and on the peer.
fn connect(network: &Network, family: Family) -> (TcpStream, TcpStream) {
    let listen = || TcpListener::bind((Side::Wan.host(family), 0)).unwrap();
    let listener = network.peer.enter(listen);
    let address = listener.local_addr().unwrap();
    let near = network
        .endpoint
        .enter(|| TcpStream::connect(address).unwrap());
    let far = listener.accept().unwrap().0;
    for stream in [&near, &far] {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
    }
    (near, far)
}

/// Carries twice a group's bytes.
fn compete(mut from: &TcpStream, mut to: &TcpStream) {
    let mut bytes = [0; GROUP.0 * GROUP.1];
    for _ in 0..2 {
        from.write_all(&bytes).unwrap();
        to.read_exact(&mut bytes).unwrap();
    }
}

/// Repeats `step`, which returns the flow's bytes and the others' as the endpoint has heard them.
fn assert_twice_as_much(mut step: impl FnMut() -> (u64, u64)) {
    let (mut own, mut others) = (0, 0);
    eventually("the endpoint hears of the neighbour", || {
        (own, others) = step();
        own > MEASURED
    });
    let ratio = others as f64 / own as f64;
    assert!((1.7..2.3).contains(&ratio), "{others} / {own}");
}

#[test]
fn a_sender_hears_of_a_tcp_upload() {
    isolated(|| {
        let network = Network::new();
        let _proxy = Proxy::start("-i lan -i wan");
        let (near, far) = connect(&network, Family::V4);
        let mut client = Client::connect(Sockets::new(&network, Family::V4));
        assert_twice_as_much(|| {
            compete(&near, &far);
            client.send_group(GROUP.0, GROUP.1);
            client.poll();
            let stats = client.endpoint.stats().robin;
            (stats.own_bytes, stats.neighbour_bytes)
        });
    });
}

#[test]
fn a_receiver_hears_of_a_tcp_download_and_not_of_itself() {
    isolated(|| {
        let network = Network::new();
        let _proxy = Proxy::start("-i lan --workers 2");
        let (near, far) = connect(&network, Family::V6);
        let mut client = Client::connect(Sockets::new(&network, Family::V6));
        let mut step = |is_shared| {
            if is_shared {
                compete(&far, &near);
            }
            client.send_group_from_peer(GROUP.0, GROUP.1);
            client.poll();
            let stats = client.endpoint.stats().packrat;
            (stats.own_bytes, stats.neighbour_bytes)
        };
        assert_twice_as_much(|| step(true));
        // The proxy falls silent soon after the neighbour, so this counts steps and not bytes told.
        let mut alone = || {
            let (mut steps, mut heard) = (0, 0);
            eventually("the flow has run alone", || {
                (steps, heard) = (steps + 1, step(false).1);
                steps == 100
            });
            heard
        };
        let (before, after) = (alone(), alone());
        assert!(after - before < MEASURED / 50, "{before} {after}");
    });
}
