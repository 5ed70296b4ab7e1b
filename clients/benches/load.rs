//! `load ADDRESS PATH BYTES CLIENTS SECONDS REQUESTS` prints the answers a second that an HTTP/3
//! server on this machine gives. Each client is a plain quiche connection on a socket of its own,
//! has one request open at a time, and reconnects after `REQUESTS`. A wrong answer ends the run.

use std::error::Error;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use quiche::h3::{self, NameValue};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// How often the timers of all clients are looked at.
const TICK: Duration = Duration::from_millis(5);

const CONNECTION_REFUSED: u64 = 0x02;
const H3_NO_ERROR: u64 = 0x100;

struct Load {
    server: SocketAddr,
    request: [h3::Header; 4],
    body_len: usize,
    requests_per_connection: u64,
    config: quiche::Config,
    connections: u128,
    answers: u64,
    buffer: Vec<u8>,
}

struct Client {
    quic: quiche::Connection,
    http: Option<h3::Connection>,
    /// How much of the open request's body has arrived.
    received: Option<usize>,
    answers: u64,
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [server, path, bytes, clients, seconds, requests] = &arguments[..] else {
        eprintln!("this program is run by `scripts/bench serve`");
        return Ok(());
    };
    let mut load = Load::new(server.parse()?, path, bytes.parse()?, requests.parse()?)?;
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    let mut all = Vec::new();
    for index in 0..clients.parse()? {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.connect(load.server)?;
        socket.set_nonblocking(true)?;
        let source = &mut SourceFd(&socket.as_raw_fd());
        let registry = poll.registry();
        registry.register(source, Token(index), Interest::READABLE)?;
        all.push((load.connect(&socket)?, socket));
    }
    let (start, time) = (Instant::now(), Duration::from_secs(seconds.parse()?));
    let mut next_tick = start;
    while start.elapsed() < time {
        if next_tick <= Instant::now() {
            next_tick = Instant::now() + TICK;
            for (client, socket) in &mut all {
                client.quic.on_timeout();
                load.advance(client, socket)?;
            }
        }
        poll.poll(&mut events, Some(TICK))?;
        for event in &events {
            let (client, socket) = &mut all[event.token().0];
            load.receive(client, socket)?;
            load.advance(client, socket)?;
        }
    }
    println!("{:.0}", load.answers as f64 / start.elapsed().as_secs_f64());
    Ok(())
}

impl Load {
    fn new(server: SocketAddr, path: &str, body_len: usize, requests: u64) -> Result<Self> {
        if !server.ip().is_loopback() {
            return Err("the server has to be on loopback".into());
        }
        let mut config = quiche::Config::new(quiche::PROTOCOL_VERSION)?;
        config.set_application_protos(h3::APPLICATION_PROTOCOL)?;
        config.verify_peer(false);
        config.set_initial_max_data(4 << 20);
        config.set_initial_max_stream_data_bidi_local(4 << 20);
        config.set_initial_max_stream_data_uni(1 << 20);
        config.set_initial_max_streams_uni(16);
        let authority = format!("localhost:{}", server.port());
        let request = [
            (":method", "GET"),
            (":scheme", "https"),
            (":authority", &authority),
            (":path", path),
        ];
        Ok(Self {
            server,
            request: request.map(|(name, value)| h3::Header::new(name.as_ref(), value.as_ref())),
            body_len,
            requests_per_connection: requests,
            config,
            connections: 0,
            answers: 0,
            buffer: vec![0; 64 << 10],
        })
    }

    fn connect(&mut self, socket: &UdpSocket) -> Result<Client> {
        self.connections += 1;
        let id = quiche::ConnectionId::from_vec(self.connections.to_be_bytes().into());
        let (name, local) = (Some("localhost"), socket.local_addr()?);
        Ok(Client {
            quic: quiche::connect(name, &id, local, self.server, &mut self.config)?,
            http: None,
            received: None,
            answers: 0,
        })
    }

    fn receive(&mut self, client: &mut Client, socket: &UdpSocket) -> Result<()> {
        let (from, to) = (self.server, socket.local_addr()?);
        loop {
            let datagram = match socket.recv(&mut self.buffer) {
                Ok(len) => &mut self.buffer[..len],
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            // The socket still gets packets of its earlier connections.
            let header = quiche::Header::from_slice(datagram, size_of::<u128>());
            if header.is_ok_and(|header| header.dcid == client.quic.source_id()) {
                // A packet that fails either is dropped, or closes the connection.
                let _ = client.quic.recv(datagram, quiche::RecvInfo { from, to });
            }
        }
    }

    fn advance(&mut self, client: &mut Client, socket: &UdpSocket) -> Result<()> {
        match client.quic.peer_error().or(client.quic.local_error()) {
            // A busy server may refuse a connection, which only costs it an answer.
            Some(close) if !close.is_app && close.error_code == CONNECTION_REFUSED => {
                *client = self.connect(socket)?;
            }
            Some(close) => return Err(format!("a connection failed: {close:?}").into()),
            None => {}
        }
        if client.quic.is_established() {
            self.exchange(client)?;
        }
        while let Ok((len, _)) = client.quic.send(&mut self.buffer) {
            socket.send(&self.buffer[..len])?;
        }
        if client.answers == self.requests_per_connection {
            *client = self.connect(socket)?;
            return self.advance(client, socket);
        }
        Ok(())
    }

    fn exchange(&mut self, client: &mut Client) -> Result<()> {
        let quic = &mut client.quic;
        let http = match &mut client.http {
            Some(http) => http,
            none => none.insert(h3::Connection::with_transport(quic, &h3::Config::new()?)?),
        };
        loop {
            match (http.poll(quic), &mut client.received) {
                (Err(h3::Error::Done), _) => break,
                (Ok((_, h3::Event::Headers { list, .. })), _) if is_ok(&list) => {}
                (Ok((stream, h3::Event::Data)), Some(received)) => {
                    while let Ok(len) = http.recv_body(quic, stream, &mut self.buffer) {
                        *received += len;
                    }
                }
                (Ok((_, h3::Event::Finished)), Some(received)) if *received == self.body_len => {
                    client.received = None;
                    client.answers += 1;
                    self.answers += 1;
                }
                other => return Err(format!("a wrong answer: {other:?}").into()),
            }
        }
        if client.answers == self.requests_per_connection {
            quic.close(true, H3_NO_ERROR, b"")?;
        } else if client.received.is_none() && http.send_request(quic, &self.request, true).is_ok()
        {
            client.received = Some(0);
        }
        Ok(())
    }
}

fn is_ok(fields: &[h3::Header]) -> bool {
    let status = fields.first().map(|field| (field.name(), field.value()));
    status == Some((b":status", b"200"))
}
