//! A plain quiche peer in virtual time, which writes HTTP/3's bytes as a script says.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use boring::pkey::{PKey, Private};
use boring::ssl::{SslContextBuilder, SslMethod};
use boring::x509::X509;
use quiche::h3::{Header, qpack};
use quiche::{ConnectionId, RecvInfo, Shutdown};
use sidekick::driver::MAX_UDP_PAYLOAD;
use sidekick::{Codepoint, Endpoint, Identity, Received, Route};

use crate::input::Step;
use crate::{MAX_TURNS, address};

/// As the client sees it.
pub const ROUTE: Route = Route {
    local: address(2, 5000),
    peer: address(1, 443),
};

pub static IDENTITY: LazyLock<Identity> =
    LazyLock::new(|| Identity::self_signed(&["localhost"]).expect("the name is valid"));

static CERTIFICATE: LazyLock<(X509, PKey<Private>)> = LazyLock::new(|| {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).expect("the name is valid");
    let key = PKey::private_key_from_pem(made.signing_key.serialize_pem().as_bytes());
    let pair = X509::from_der(made.cert.der()).ok().zip(key.ok());
    pair.expect("BoringSSL reads what rcgen writes")
});

const DATA: u64 = 0;
const HEADERS: u64 = 1;
/// A control stream whose SETTINGS allow extended CONNECT and HTTP datagrams.
const CONTROL_PREFACE: [u8; 7] = [0, 4, 4, 0x08, 1, 0x33, 1];
/// Long enough that a tunnel sends repair symbols.
const ONE_WAY: Duration = Duration::from_millis(8);

/// The end of ours that the peer talks to.
pub trait Subject {
    fn endpoint(&mut self) -> &mut dyn Endpoint;
    /// Does as its application might.
    fn act(&mut self, now: Instant, step: Step);
    /// Takes its events.
    fn poll(&mut self, _now: Instant) {}
}

pub struct Peer {
    quic: quiche::Connection,
    /// As the subject sees it.
    route: Route,
    now: Instant,
    ecn: Codepoint,
    /// One bit for each of the next packets, in either direction.
    losses: u32,
}

/// Starts virtual time, which quiche reads too.
pub fn start_clock() -> Instant {
    let now = Instant::now();
    quiche::sidekick::set_clock(Some(now));
    now
}

impl Peer {
    pub fn client(now: Instant) -> Self {
        let (id, config) = (ConnectionId::from_ref(&[7; 16]), &mut config(tls()));
        let quic = quiche::connect(None, &id, ROUTE.local, ROUTE.peer, config);
        Self::new(quic, ROUTE.reversed(), now)
    }

    pub fn server(now: Instant) -> Self {
        let (mut tls, (certificate, key)) = (tls(), &*CERTIFICATE);
        tls.set_certificate(certificate)
            .and_then(|()| tls.set_private_key(key))
            .expect("the key is the certificate's");
        let id = ConnectionId::from_ref(&[7; 16]);
        let quic = quiche::accept(&id, None, ROUTE.peer, ROUTE.local, &mut config(tls));
        Self::new(quic, ROUTE, now)
    }

    /// Shakes hands, plays the steps, and falls silent. The subject must then come to rest.
    pub fn play<'a>(mut self, subject: &mut impl Subject, steps: impl Iterator<Item = Step<'a>>) {
        (0..2).for_each(|_| self.exchange(subject));
        let control = 2 + u64::from(self.quic.is_server());
        let sent = self.quic.stream_send(control, &CONTROL_PREFACE, false);
        assert_eq!(sent, Ok(CONTROL_PREFACE.len()), "the handshake is over");
        self.exchange(subject);
        for step in steps {
            self.take(subject, step);
        }
        self.exchange(subject);
        for seconds in [1, 10, 100, 1000, 1000, 1000] {
            self.sleep(Duration::from_secs(seconds));
            self.drain(subject);
        }
        assert_eq!(subject.endpoint().poll_timeout(), None);
    }

    fn new(quic: quiche::Result<quiche::Connection>, route: Route, now: Instant) -> Self {
        Self {
            quic: quic.expect("the settings are valid"),
            route,
            now,
            ecn: Codepoint::NotEct,
            losses: 0,
        }
    }

    /// quiche refuses what QUIC itself forbids, such as data after a stream's end, and that is ignored.
    fn take(&mut self, subject: &mut impl Subject, mut step: Step) {
        let kind = step.byte() % 12;
        match kind {
            0..=2 => {
                let [stream, fin] = step.array();
                let bytes = match kind {
                    0 => frame(HEADERS, &field_section(step.rest())),
                    1 => frame(DATA, step.rest()),
                    _ => step.rest().into(),
                };
                let _ = self.quic.stream_send(stream.into(), &bytes, fin & 1 == 1);
            }
            3 => {
                let (stream, [is_reset]) = (step.byte().into(), step.flags());
                let way = if is_reset {
                    Shutdown::Write
                } else {
                    Shutdown::Read
                };
                let _ = self.quic.stream_shutdown(stream, way, step.u16().into());
            }
            4 | 5 => drop(self.quic.dgram_send(step.rest())),
            6 => self.exchange(subject),
            7 => {
                self.exchange(subject);
                self.sleep(step.time());
            }
            8 => (self.ecn, self.losses) = (Codepoint::from_bits(step.byte()), step.u32()),
            9 => self.send_unprotected(subject, step),
            _ => subject.act(self.now, step),
        }
    }

    /// A datagram from outside the connection, which may be padded as an Initial packet must be.
    fn send_unprotected(&mut self, subject: &mut impl Subject, mut step: Step) {
        let ([is_stranger, is_padded], mut route) = (step.flags(), self.route);
        let mut bytes = step.rest().to_vec();
        if is_stranger {
            route.peer = SocketAddr::new(route.peer.ip(), 9);
        }
        if is_padded {
            bytes.resize(quiche::MIN_CLIENT_INITIAL_LEN, 0);
        }
        let endpoint = subject.endpoint();
        endpoint.handle_datagram(self.now, route, &mut bytes);
    }

    /// One round trip.
    fn exchange(&mut self, subject: &mut impl Subject) {
        let mut buffer = [0; MAX_UDP_PAYLOAD];
        self.quic.on_timeout();
        while let Ok((len, _)) = self.quic.send(&mut buffer) {
            if !self.loses() {
                let received = Received::new(self.route, self.ecn, &mut buffer[..len]);
                subject.endpoint().handle_received(self.now, received);
            }
        }
        self.sleep(ONE_WAY);
        let (from, to) = (self.route.local, self.route.peer);
        for mut datagram in self.drain(subject) {
            if !self.loses() {
                let _ = self.quic.recv(&mut datagram, RecvInfo { from, to });
            }
        }
        self.sleep(ONE_WAY);
    }

    /// All that the subject has to send now.
    fn drain(&mut self, subject: &mut impl Subject) -> Vec<Vec<u8>> {
        let (now, mut buffer, mut all) = (self.now, [0; MAX_UDP_PAYLOAD], Vec::new());
        for _ in 0..MAX_TURNS {
            subject.endpoint().handle_timeout(now);
            subject.poll(now);
            while let Some(sent) = subject.endpoint().poll_transmit(now, &mut buffer) {
                all.push(buffer[..sent.len].to_vec());
            }
            subject.poll(now);
            let due = subject.endpoint().poll_timeout();
            if due.is_none_or(|due| due > now) {
                return all;
            }
        }
        panic!("the endpoint spins");
    }

    fn loses(&mut self) -> bool {
        let is_lost = self.losses & 1 == 1;
        self.losses >>= 1;
        is_lost
    }

    fn sleep(&mut self, time: Duration) {
        self.now += time;
        quiche::sidekick::set_clock(Some(self.now));
    }
}

fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    let len = 0x8000_0000 | payload.len() as u32;
    [&[kind as u8][..], &len.to_be_bytes(), payload].concat()
}

/// Each line has a name, a space and a value.
fn field_section(text: &[u8]) -> Vec<u8> {
    let field = |line: &[u8]| {
        let mut parts = line.splitn(2, |&byte| byte == b' ');
        let mut part = || parts.next().unwrap_or_default();
        Header::new(part(), part())
    };
    let fields: Vec<_> = text.split(|&byte| byte == b'\n').map(field).collect();
    let mut section = vec![0; 16 + 4 * text.len()];
    let len = qpack::Encoder::new().encode(&fields, &mut section);
    section.truncate(len.unwrap_or(0));
    section
}

fn tls() -> SslContextBuilder {
    SslContextBuilder::new(SslMethod::tls()).expect("there is memory")
}

fn config(tls: SslContextBuilder) -> quiche::Config {
    let config = quiche::Config::with_boring_ssl_ctx_builder(quiche::PROTOCOL_VERSION, tls);
    let mut config = config.expect("the version is quiche's own");
    let protocols = config.set_application_protos(&[b"h3"]);
    protocols.expect("the name is short");
    config.set_max_send_udp_payload_size(MAX_UDP_PAYLOAD);
    config.set_initial_max_data(1 << 20);
    config.set_initial_max_stream_data_bidi_local(1 << 14);
    config.set_initial_max_stream_data_bidi_remote(1 << 14);
    config.set_initial_max_stream_data_uni(1 << 10);
    config.set_initial_max_streams_bidi(8);
    config.set_initial_max_streams_uni(8);
    config.enable_dgram(true, 16, 256);
    config
}
