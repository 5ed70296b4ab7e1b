//! Patched quiche and quinn, joined in memory by a link with a delay, in virtual time.

use std::collections::VecDeque;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn_proto::rustls::{self, crypto::ring, pki_types::PrivatePkcs8KeyDer};
use quinn_proto::{AckFrequencyConfig, ConnectionError, DatagramEvent, Event, TransportConfig};
use sidekick::{AckPolicy, Algorithm};

pub const QUICHE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
pub const QUINN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 2);
pub const QUICHE_ID: [u8; 8] = [7; 8];
pub const DELAY: Duration = Duration::from_millis(20);
/// The link carries a datagram in each tick, which makes about 10 Mbit/s.
const TICK: Duration = Duration::from_millis(1);
const QUEUE: usize = 200;
const PROTOCOL: &[u8] = b"test";

static IDENTITY: LazyLock<rcgen::CertifiedKey<rcgen::KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
/// quiche reads the certificate and its key from a file.
static PEM: LazyLock<PathBuf> = LazyLock::new(|| {
    let path =
        PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("acks-{}.pem", std::process::id()));
    fs::write(
        &path,
        IDENTITY.cert.pem() + &IDENTITY.signing_key.serialize_pem(),
    )
    .unwrap();
    path
});

pub struct Pair {
    pub quiche: quiche::Connection,
    pub quinn: Option<quinn_proto::Connection>,
    /// Why quinn's connection ended.
    pub ending: Option<ConnectionError>,
    pub client_secret: Arc<Secret>,
    endpoint: quinn_proto::Endpoint,
    to_quiche: VecDeque<(Instant, Vec<u8>)>,
    to_quinn: VecDeque<(Instant, Vec<u8>)>,
    now: Instant,
}

/// What a quinn client's 1-RTT keys are made from.
#[derive(Debug, Default)]
pub struct Secret(pub Mutex<Vec<u8>>);

impl rustls::KeyLog for Secret {
    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        if label == "CLIENT_TRAFFIC_SECRET_0" {
            *self.0.lock().unwrap() = secret.to_vec();
        }
    }
}

pub fn quiche_config(policy: AckPolicy) -> quiche::Config {
    let mut config = quiche::Config::new(quiche::PROTOCOL_VERSION).unwrap();
    let pem = PEM.to_str().unwrap();
    config.load_cert_chain_from_pem_file(pem).unwrap();
    config.load_priv_key_from_pem_file(pem).unwrap();
    config.verify_peer(false);
    config.set_application_protos(&[PROTOCOL]).unwrap();
    config.set_initial_max_data(1 << 24);
    config.set_initial_max_stream_data_uni(1 << 24);
    config.set_initial_max_streams_uni(1);
    let settings = quiche::sidekick::congestion::Settings::new(Algorithm::Bbr, Default::default());
    config.set_controller(settings);
    config.set_ack_policy(policy);
    config
}

pub fn quinn_server_tls() -> QuicServerConfig {
    let key = PrivatePkcs8KeyDer::from(IDENTITY.signing_key.serialize_der());
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![IDENTITY.cert.der().clone()], key.into())
        .unwrap();
    tls.alpn_protocols = vec![PROTOCOL.into()];
    tls.try_into().unwrap()
}

fn quinn_client_tls(secret: Arc<Secret>) -> QuicClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(IDENTITY.cert.der().clone()).unwrap();
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols = vec![PROTOCOL.into()];
    tls.key_log = secret;
    tls.try_into().unwrap()
}

/// One cipher, so that a test can seal packets of its own.
#[allow(
    deprecated,
    reason = "post-quantum keys would take a second crypto library"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = ring::default_provider();
    provider.cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    Arc::new(provider)
}

impl Pair {
    /// Completes a handshake. quinn makes `requests`, if there are any.
    pub fn new(
        policy: AckPolicy,
        quiche_serves: bool,
        requests: Option<AckFrequencyConfig>,
    ) -> Self {
        let now = Instant::now();
        quiche::sidekick::set_clock(Some(now));
        let mut transport = TransportConfig::default();
        transport
            .ack_frequency_config(requests)
            .mtu_discovery_config(None);
        let (transport, client_secret) = (Arc::new(transport), Arc::<Secret>::default());
        let mut server = quinn_proto::ServerConfig::with_crypto(Arc::new(quinn_server_tls()));
        server.transport_config(transport.clone());
        let mut endpoint =
            quinn_proto::Endpoint::new(Arc::default(), Some(server.into()), false, None);
        let (id, config) = (QUICHE_ID.to_vec().into(), &mut quiche_config(policy));
        let (quiche, quinn) = if quiche_serves {
            let tls = quinn_client_tls(client_secret.clone());
            let mut client = quinn_proto::ClientConfig::new(Arc::new(tls));
            client.transport_config(transport);
            let (_, quinn) = endpoint.connect(now, client, QUICHE, "localhost").unwrap();
            (
                quiche::accept(&id, None, QUICHE, QUINN, config),
                Some(quinn),
            )
        } else {
            (quiche::connect(None, &id, QUICHE, QUINN, config), None)
        };
        let mut pair = Self {
            quiche: quiche.unwrap(),
            quinn,
            ending: None,
            client_secret,
            endpoint,
            to_quiche: VecDeque::new(),
            to_quinn: VecDeque::new(),
            now,
        };
        pair.run_for(8 * DELAY);
        assert!(pair.quiche.is_established());
        pair
    }

    pub fn quinn(&mut self) -> &mut quinn_proto::Connection {
        self.quinn.as_mut().unwrap()
    }

    pub fn run_for(&mut self, time: Duration) {
        (0..time.as_millis()).for_each(|_| self.tick());
    }

    pub fn tick(&mut self) {
        self.now += TICK;
        quiche::sidekick::set_clock(Some(self.now));
        self.step_quiche();
        self.step_quinn();
    }

    pub fn give_quiche(&mut self, datagram: &mut [u8]) {
        let (from, to) = (QUINN, QUICHE);
        // A failure shows as the connection's error.
        let _ = self.quiche.recv(datagram, quiche::RecvInfo { from, to });
    }

    fn step_quiche(&mut self) {
        if let Some(mut datagram) = arrival(&mut self.to_quiche, self.now) {
            self.give_quiche(&mut datagram);
        }
        self.quiche.on_timeout();
        let mut buffer = [0; 1200];
        while let Ok((len, _)) = self.quiche.send(&mut buffer) {
            offer(&mut self.to_quinn, self.now, &buffer[..len]);
        }
    }

    fn step_quinn(&mut self) {
        let (now, mut buffer) = (self.now, Vec::new());
        let event = arrival(&mut self.to_quinn, now).and_then(|datagram| {
            self.endpoint
                .handle(now, QUICHE, None, None, datagram[..].into(), &mut buffer)
        });
        match event {
            Some(DatagramEvent::ConnectionEvent(_, event)) => self.quinn().handle_event(event),
            Some(DatagramEvent::NewConnection(incoming)) => {
                let accepted = self.endpoint.accept(incoming, now, &mut buffer, None);
                self.quinn = accepted.ok().map(|(_, connection)| connection);
            }
            _ => {}
        }
        let Some(quinn) = &mut self.quinn else { return };
        quinn.handle_timeout(now);
        buffer.clear();
        while let Some(sent) = quinn.poll_transmit(now, 1, &mut buffer) {
            offer(&mut self.to_quiche, now, &buffer[..sent.size]);
            buffer.clear();
        }
        while let Some(event) = quinn.poll() {
            if let Event::ConnectionLost { reason } = event {
                self.ending = Some(reason);
            }
        }
    }
}

fn offer(link: &mut VecDeque<(Instant, Vec<u8>)>, now: Instant, datagram: &[u8]) {
    if link.len() < QUEUE {
        link.push_back((now + DELAY, datagram.to_vec()));
    }
}

fn arrival(link: &mut VecDeque<(Instant, Vec<u8>)>, now: Instant) -> Option<Vec<u8>> {
    link.front().filter(|(at, _)| *at <= now)?;
    link.pop_front().map(|(_, datagram)| datagram)
}
