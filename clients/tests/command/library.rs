//! The library on real sockets, without the command.

use std::net::{SocketAddr, UdpSocket};
use std::ops::ControlFlow::{Break, Continue};

use sidekick::driver::{EventLoop, Socket, interleave_families};
use sidekick::*;

#[test]
fn families_take_turns() {
    let parse = |list: &str| Vec::from_iter(list.split(' ').map(|one| one.parse().unwrap()));
    assert_eq!(
        interleave_families(parse("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 0.0.0.0:5")),
        parse("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3")
    );
}

#[test]
fn a_live_address_wins_behind_a_closed_and_a_silent_one() {
    let (silent, live) = (bind(), spawn_server(204));
    let closed = bind().local_addr().unwrap();
    let peers = [closed, silent.local_addr().unwrap(), live];
    let start = |_, now, route| {
        Fetch::connect(
            now,
            "localhost",
            route,
            &Trust::anyone(),
            Transport::default(),
        )
    };
    let (event_loop, delay) = (
        &mut EventLoop::new().unwrap(),
        ClientConnection::ATTEMPT_DELAY,
    );
    let winner = ClientConnection::race(event_loop, None, &peers, delay, start);
    assert_eq!(winner.unwrap().peer(), live);
}

#[test]
fn a_download_fails_on_an_error_status_and_leaves_no_file() {
    let (folder, server) = (tempfile::tempdir().unwrap(), spawn_server(404));
    // An empty datagram is dropped like any other that is not QUIC.
    bind().send_to(&[], server).unwrap();
    let file = StagedFile::create(folder.path().join("file")).unwrap();
    let result = download(&server.to_string().parse().unwrap(), &Trust::anyone(), file);
    assert!(matches!(
        result,
        Err(ClientError::Connection(_, Error::Status(404)))
    ));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_client_ignores_an_empty_datagram() {
    let (event_loop, peer) = (&mut EventLoop::new().unwrap(), spawn_server(204));
    let (mut socket, route) = Socket::client(peer, event_loop).unwrap();
    let (now, trust) = (std::time::Instant::now(), Trust::anyone());
    let mut fetch = Fetch::connect(now, "localhost", route, &trust, Transport::default()).unwrap();
    fetch.send(Request::new("GET", "localhost", "/"), Discard);
    bind()
        .send_to(&[], ("127.0.0.1", route.local.port()))
        .unwrap();
    let succeeded = event_loop.run(None, |_| {
        let wake_at = socket.drive(&mut fetch);
        fetch
            .outcome()
            .map_or(Continue(wake_at), |outcome| Break(outcome.is_ok()))
    });
    assert!(succeeded.unwrap());
}

fn bind() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

/// A server that lives until its first connection ends.
fn spawn_server(status: u16) -> SocketAddr {
    let mut event_loop = EventLoop::new().unwrap();
    let mut socket = Socket::new(bind(), &event_loop).unwrap();
    let address = socket.local_addr();
    std::thread::spawn(move || {
        let identity = Identity::self_signed(&["localhost"]).unwrap();
        let handler = move |_: &Head| Reply::Now(Response::new(status));
        let mut server = Server::new(&identity, Transport::default(), handler).unwrap();
        event_loop.run(None, |_| {
            let wake_at = socket.drive(&mut server);
            server.poll_closed().map_or(Continue(wake_at), Break)
        })
    });
    address
}
