//! A plain quiche peer that writes HTTP/3's bytes itself, so that it can break the rules.

use std::time::Duration;

use boring::pkey::PKey;
use boring::ssl::{SslContextBuilder, SslMethod};
use boring::x509::X509;
use quiche::h3::{Header, qpack};
use sidekick::driver::MAX_UDP_PAYLOAD;
use sidekick::*;

use crate::wire::*;

pub const DATA: u64 = 0;
const HEADERS: u64 = 1;

/// The type of a control stream, and a SETTINGS frame with nothing in it.
const CONTROL_PREFACE: [u8; 3] = [0, 4, 0];

pub struct Raw {
    pub quic: quiche::Connection,
    route: Route,
}

impl Raw {
    /// A client that has finished its handshake with `server`.
    pub fn connect(server: &mut Server) -> Self {
        let route = route_from("192.0.2.2:5000".parse().unwrap());
        let config = &mut config(SslContextBuilder::new(SslMethod::tls()).unwrap());
        let id = quiche::ConnectionId::from_ref(&[7; 16]);
        let quic = quiche::connect(None, &id, route.local, route.peer, config).unwrap();
        Self { quic, route }.start(server, 2)
    }

    /// A server, and a client that has finished its handshake with it.
    pub fn accept() -> (Self, Fetch) {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let key = PKey::private_key_from_pem(made.signing_key.serialize_pem().as_bytes());
        let mut tls = SslContextBuilder::new(SslMethod::tls()).unwrap();
        tls.set_certificate(&X509::from_der(made.cert.der()).unwrap())
            .unwrap();
        tls.set_private_key(&key.unwrap()).unwrap();
        let address = "192.0.2.2:5000".parse().unwrap();
        let mut fetch = client(address, Transport::new(Controller::default(), Assist::Off));
        let route = route_from(address).reversed();
        let id = quiche::ConnectionId::from_ref(&[7; 16]);
        let quic = quiche::accept(&id, None, route.local, route.peer, &mut config(tls)).unwrap();
        (Self { quic, route }.start(&mut fetch, 3), fetch)
    }

    pub fn write(&mut self, stream: u64, bytes: &[u8], fin: bool) {
        assert_eq!(self.quic.stream_send(stream, bytes, fin), Ok(bytes.len()));
    }

    /// What has arrived on a stream, and whether that is all.
    pub fn read(&mut self, stream: u64) -> Result<(Vec<u8>, bool), quiche::Error> {
        let mut bytes = vec![0; 1 << 20];
        let (len, fin) = self.quic.stream_recv(stream, &mut bytes)?;
        bytes.truncate(len);
        Ok((bytes, fin))
    }

    /// Runs both ends for so many round trips of a millisecond.
    pub fn exchange(&mut self, other: &mut dyn Endpoint, round_trips: u32) {
        for _ in 0..round_trips {
            sleep(Duration::from_millis(1));
            self.quic.on_timeout();
            other.handle_timeout(now());
            self.send_to(other);
            self.receive_from(other);
        }
    }

    pub fn send_to(&mut self, other: &mut dyn Endpoint) {
        let mut datagram = [0; MAX_UDP_PAYLOAD];
        while let Ok((len, _)) = self.quic.send(&mut datagram) {
            other.handle_datagram(now(), self.route.reversed(), &mut datagram[..len]);
        }
    }

    /// Loses all that this end has to send.
    pub fn lose_packets(&mut self) {
        while self.quic.send(&mut [0; MAX_UDP_PAYLOAD]).is_ok() {}
    }

    fn receive_from(&mut self, other: &mut dyn Endpoint) {
        let mut datagram = [0; MAX_UDP_PAYLOAD];
        let (from, to) = (self.route.peer, self.route.local);
        while let Some(sent) = other.poll_transmit(now(), &mut datagram) {
            // A proxy's messages and packets after the close are of no interest.
            let _ = self
                .quic
                .recv(&mut datagram[..sent.len], quiche::RecvInfo { from, to });
        }
    }

    /// The code with which the other end closed the connection.
    pub fn close_code(&self) -> Option<u64> {
        self.quic.peer_error().map(|close| close.error_code)
    }

    fn start(mut self, other: &mut dyn Endpoint, control_stream: u64) -> Self {
        self.exchange(other, 4);
        self.write(control_stream, &CONTROL_PREFACE, false);
        self
    }
}

pub fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; 16];
    let mut writer = octets::OctetsMut::with_slice(&mut bytes);
    writer.put_varint(kind).unwrap();
    writer.put_varint(payload.len() as u64).unwrap();
    let len = writer.off();
    [&bytes[..len], payload].concat()
}

pub fn headers(fields: &[(&str, &str)]) -> Vec<u8> {
    let field = |(name, value): &(&str, &str)| Header::new(name.as_bytes(), value.as_bytes());
    let (fields, mut block) = (Vec::from_iter(fields.iter().map(field)), [0; 256]);
    let len = qpack::Encoder::new().encode(&fields, &mut block).unwrap();
    frame(HEADERS, &block[..len])
}

pub fn request_head(method: &str) -> Vec<u8> {
    headers(&[
        (":method", method),
        (":scheme", "https"),
        (":authority", "localhost"),
        (":path", "/"),
    ])
}

fn config(tls: SslContextBuilder) -> quiche::Config {
    now();
    let version = quiche::PROTOCOL_VERSION;
    let mut config = quiche::Config::with_boring_ssl_ctx_builder(version, tls).unwrap();
    config.set_application_protos(&[b"h3"]).unwrap();
    config.set_initial_max_data(1 << 30);
    config.set_initial_max_stream_data_bidi_local(1 << 30);
    config.set_initial_max_stream_data_bidi_remote(1 << 20);
    config.set_initial_max_stream_data_uni(1 << 10);
    config.set_initial_max_streams_bidi(8);
    config.set_initial_max_streams_uni(8);
    config
}
