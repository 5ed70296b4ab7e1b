//! The readers that take a real socket. The other end is a listener of ours on loopback.

use std::cell::{Cell, RefCell};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::task::Poll;
use std::time::Duration;

use sidekick::driver::EventLoop;
use sidekick::{Contender, Head, Request, Sink, TcpConnection};
use sidekick_service::{Response, TEXT, answer};
use socket2::SockRef;

use super::fields::read_fields;
use crate::fetch::decoder::{Decoder, MAX_INPUT};
use crate::input::Step;

/// The kernel may pass a segment on a little late. This many turns take seconds.
const MAX_TURNS: usize = 100_000;

thread_local! {
    static LISTENER: TcpListener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a port is free");
    static EVENT_LOOP: RefCell<EventLoop> = RefCell::new(EventLoop::new().expect("a descriptor is free"));
}

/// Has the client read `pieces` as the answer to its request. Returns one if that was complete.
pub fn respond(mut settings: Step, pieces: &[&[u8]]) -> usize {
    let address = LISTENER.with(TcpListener::local_addr).expect("it is bound");
    let client = EVENT_LOOP.with_borrow(|it| TcpConnection::open(it, address, None));
    let (mut client, mut server) = (client.expect("it listens"), accept());
    let method = settings.choose(&["GET", "HEAD"]);
    let body = Body {
        room: settings.choose(&[MAX_INPUT, 1, 7]),
        decoder: None,
    };
    client.submit(Request::new(method, "localhost", "/"), body);
    for piece in pieces {
        client.drive().expect("it is connected");
        server.write_all(piece).expect("the buffer has room");
    }
    server.shutdown(Shutdown::Write).expect("it is connected");
    for _ in 0..MAX_TURNS {
        client.drive().expect("it is connected");
        if let Some(result) = client.take_result() {
            return result.is_ok().into();
        }
        std::thread::sleep(Duration::from_micros(20));
    }
    panic!("the client waits on a connection that has ended");
}

/// Returns one if the request got a page.
pub fn ask_for_metrics(request: &[u8]) -> usize {
    let address = LISTENER.with(TcpListener::local_addr).expect("it is bound");
    let (mut client, server) = (TcpStream::connect(address).expect("it listens"), accept());
    client.write_all(request).expect("the buffer has room");
    client.shutdown(Shutdown::Write).expect("it is connected");
    let is_asked = Cell::new(false);
    let page = |_: &str| {
        is_asked.set(true);
        Response::ok(TEXT, String::new())
    };
    // It gives up after a second, which a paused process can outlast.
    if answer(server, page).is_ok() {
        let mut status = [0; 12];
        client.read_exact(&mut status).expect("it has answered");
        assert_eq!(&status == b"HTTP/1.1 200", is_asked.get());
    }
    is_asked.get().into()
}

/// It closes with a reset, so that millions of connections do not use up the ports.
fn accept() -> TcpStream {
    let (stream, _) = LISTENER.with(TcpListener::accept).expect("one has come");
    let linger = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    linger.and(stream.set_nodelay(true)).expect("it is TCP");
    stream
}

struct Body {
    room: usize,
    decoder: Option<Decoder>,
}

impl Sink for Body {
    fn begin(&mut self, response: &Head) -> io::Result<()> {
        read_fields(response);
        self.decoder = Decoder::of(response).ok().flatten();
        Ok(())
    }

    fn room(&mut self) -> usize {
        self.room
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        assert!(data.len() <= self.room);
        let decoded = self.decoder.as_mut().map(|decoder| decoder.decode(data));
        let decoded = decoded.transpose().map(drop);
        decoded.map_err(|failure| io::Error::other(failure.to_string()))
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        let finished = self.decoder.take().map_or(Ok(()), Decoder::finish);
        Poll::Ready(finished.map_err(|failure| io::Error::other(failure.to_string())))
    }
}
