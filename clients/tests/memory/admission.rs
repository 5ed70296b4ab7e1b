//! Who gets a connection: certificates, versions, load and junk.

use std::net::SocketAddr;

use sidekick::*;

use super::STACK;
use crate::wire::*;

fn ok(_: &Head) -> Reply {
    Reply::Now(Response::text(200, "ok"))
}

fn address(port: u16) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, 2], port))
}

fn settle(fetch: &mut Fetch, server: &mut Server) {
    while carry(fetch, server, &mut || false) | carry(server, fetch, &mut || false) {}
}

fn first_datagram(port: u16) -> Vec<u8> {
    let mut datagram = [0; MAX_DATAGRAM];
    let sent = client(address(port), Transport::default()).poll_transmit(now(), &mut datagram);
    datagram[..sent.unwrap().len].to_vec()
}

fn inject(server: &mut Server, port: u16, mut datagram: Vec<u8>) -> Option<Vec<u8>> {
    server.handle_datagram(now(), route_from(address(port)).reversed(), &mut datagram);
    let mut answer = [0; MAX_DATAGRAM];
    let first = server
        .poll_transmit(now(), &mut answer)
        .map(|sent| answer[..sent.len].to_vec());
    while server.poll_transmit(now(), &mut answer).is_some() {}
    first
}

#[test]
fn the_certificate_must_be_trusted_and_name_the_host() {
    let identity = Identity::self_signed(&["localhost", "192.0.2.1", "2001:db8::1"]).unwrap();
    let ours = Trust::from_pem(identity.certificate_pem()).unwrap();
    let cases = [
        ("localhost", &ours, true),
        ("192.0.2.1", &ours, true),
        ("2001:db8::1", &ours, true),
        ("other.example", &ours, false),
        ("192.0.2.9", &ours, false),
        ("localhost", &Trust::default(), false),
        ("other.example", &Trust::anyone(), true),
    ];
    for (host, trust, accepted) in cases {
        let transport = Transport::default();
        let mut server = Server::with_stack(STACK, &identity, transport, ok).unwrap();
        let mut fetch =
            Fetch::connect(now(), host, route_from(address(1)), trust, transport).unwrap();
        settle(&mut fetch, &mut server);
        assert_eq!(fetch.is_established(), accepted, "{host}");
        assert_eq!(
            matches!(fetch.outcome(), Some(Err(Error::Certificate(_)))),
            !accepted,
            "{host}"
        );
    }
}

#[test]
fn an_unknown_version_is_told_ours_unless_the_datagram_is_small() {
    let mut server = server(STACK, Transport::default(), ok);
    let mut datagram = first_datagram(1);
    datagram[1..5].copy_from_slice(&[0x1a, 0x2a, 0x3a, 0x4a]);
    assert_eq!(inject(&mut server, 1, datagram[..1199].to_vec()), None);
    let answer = inject(&mut server, 1, datagram).unwrap();
    assert_eq!(answer[1..5], [0; 4]);
    assert!(answer.ends_with(&[0, 0, 0, 1]));
}

#[test]
fn abandoned_handshakes_bring_retry_and_a_real_client_still_gets_in() {
    let mut server = server(STACK, Transport::default(), ok);
    for port in 1..=100 {
        inject(&mut server, port, first_datagram(port));
    }
    assert_eq!(
        (server.connections().count(), server.stats().retries),
        (16, 84)
    );

    let mut fetch = client(address(999), Transport::default());
    fetch.send(request("GET"), Discard);
    settle(&mut fetch, &mut server);
    assert!(matches!(fetch.outcome(), Some(Ok(()))));
    assert_eq!(server.stats().retries, 85);
}

#[test]
fn one_host_is_refused_past_its_share_and_another_is_not() {
    let mut server = server(STACK, Transport::default(), ok);
    let mut connect = |address| {
        let mut fetch = client(address, Transport::default());
        settle(&mut fetch, &mut server);
        fetch
    };
    assert!((1..=256).all(|port| connect(address(port)).is_established()));
    let refused = connect(address(257));
    assert!(
        matches!(refused.outcome(), Some(Err(Error::Refused))),
        "{:?}",
        refused.outcome()
    );
    assert!(connect("192.0.2.3:1".parse().unwrap()).is_established());
}

#[test]
fn damaged_and_cut_datagrams_are_counted_and_leave_no_state() {
    let mut server = server(STACK, Transport::default(), ok);
    let good = first_datagram(1);
    for index in 5..200 {
        let mut damaged = good.clone();
        damaged[index] ^= 0x55;
        assert_eq!(inject(&mut server, 1, damaged), None, "{index}");
        assert_eq!(inject(&mut server, 1, good[..index - 5].to_vec()), None);
    }
    assert_eq!(
        (
            server.connections().count(),
            server.stats().dropped_datagrams
        ),
        (0, 390)
    );
}

#[test]
fn a_returning_client_resumes_and_skips_the_retry_from_its_own_host() {
    let mut server = server(STACK, Transport::default(), ok);
    let mut first = client(address(500), Transport::default());
    settle(&mut first, &mut server);
    for port in 1..=16 {
        inject(&mut server, port, first_datagram(port));
    }
    for (from, retries) in [(address(501), 0), ("192.0.2.3:1".parse().unwrap(), 1)] {
        let mut next = client(from, Transport::default());
        next.resume(&first.resumption());
        settle(&mut next, &mut server);
        assert!(next.is_established(), "{from}");
        assert_eq!(server.stats().retries, retries, "{from}");
        assert!(retries > 0 || next.is_resumed());
    }
}
