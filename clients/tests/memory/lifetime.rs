//! How connections end, and how they are kept from ending: resets, keep-alives and eviction.

use std::net::SocketAddr;
use std::time::Duration;

use sidekick::*;

use super::STACK;
use crate::network::{CLIENT, Network};
use crate::wire::*;

const SECOND: Duration = Duration::from_secs(1);

fn large(_: &Head) -> Reply {
    Reply::Now(Response::new(200).body(pattern(3_000_000)))
}

fn from_key(key: &rcgen::CertifiedKey<rcgen::KeyPair>) -> Server {
    let (chain, key) = (key.cert.pem(), key.signing_key.serialize_pem());
    let identity = Identity::from_pem(chain.as_bytes(), key.as_bytes()).unwrap();
    Server::with_stack(STACK, &identity, Transport::default(), large).unwrap()
}

/// How a download ends within two seconds of `first` giving way to `second`.
fn after_restart(first: Server, second: Server) -> Network {
    let mut fetch = client(CLIENT.parse().unwrap(), Transport::default());
    fetch.send(request("GET"), Discard);
    let mut network = Network::new(fetch, first);
    network.run_for(SECOND);
    network.server = second;
    network.run_for(2 * SECOND);
    network
}

#[test]
fn a_restarted_server_resets_its_old_connections_and_another_cannot() {
    let new_key = || rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let key = new_key();
    let self_signed = || server(STACK, Transport::default(), large);
    for (first, second) in [
        (from_key(&key), from_key(&key)),
        (self_signed(), self_signed()),
    ] {
        let network = after_restart(first, second);
        let outcome = network.client.outcome();
        assert!(
            matches!(outcome, Some(Err(Error::StatelessReset))),
            "{outcome:?}"
        );
    }
    let network = after_restart(from_key(&key), from_key(&new_key()));
    assert!(network.server.stats().resets > 0 && network.client.outcome().is_none());
}

#[test]
fn a_reset_is_shorter_than_what_it_answers() {
    let mut server = server(STACK, Transport::default(), large);
    let route = route_from(CLIENT.parse().unwrap()).reversed();
    let (mut datagram, mut lengths) = ([0x41; MAX_DATAGRAM], vec![1200]);
    server.handle_datagram(now(), route, &mut datagram[..1200]);
    while let Some(sent) = server.poll_transmit(now(), &mut datagram) {
        lengths.push(sent.len);
        server.handle_datagram(now(), route, &mut datagram[..sent.len]);
    }
    assert!(lengths.is_sorted_by(|longer, shorter| longer > shorter));
    assert_eq!((lengths[1], lengths.last()), (43, Some(&21)));
}

#[test]
fn a_silent_connection_gives_up_its_place_only_when_one_is_needed() {
    let mut server = server(STACK, Transport::default(), large);
    let connect = |server: &mut Server, port| {
        let address = SocketAddr::from(([192, 0, 2, 2], port));
        let mut fetch = client(address, Transport::default());
        while carry(&mut fetch, server, &mut || false) | carry(server, &mut fetch, &mut || false) {}
        fetch.is_established()
    };
    assert!((1..=256).all(|port| connect(&mut server, port)));
    assert!(!connect(&mut server, 257));
    sleep(31 * SECOND);
    server.handle_timeout(now());
    assert_eq!(server.connections().count(), 256);
    assert!(connect(&mut server, 258));
    let ports: Vec<_> = server.connections().map(|open| open.peer.port()).collect();
    assert_eq!((ports.len(), ports[0], server.stats().evicted), (256, 2, 1));

    sleep(601 * SECOND);
    server.handle_timeout(now());
    while server
        .poll_transmit(now(), &mut [0; MAX_DATAGRAM])
        .is_some()
    {}
    assert_eq!(server.connections().count(), 0);
}

#[test]
fn an_unfinished_handshake_is_dropped_after_thirty_seconds() {
    let fetch = client(CLIENT.parse().unwrap(), Transport::default());
    let mut network = Network::new(fetch, server(STACK, Transport::default(), large));
    network.down.mtu = 0;
    network.run_for(SECOND);
    network.up.mtu = 0;
    assert_eq!(network.server.connections().count(), 1);
    network.run_for(31 * SECOND);
    assert_eq!(network.server.connections().count(), 0);
    assert!(matches!(
        network.client.outcome(),
        Some(Err(Error::NoAnswer))
    ));
}
