//! Keep-alives, against a bare quiche server that has an idle timeout of its own.

use std::time::{Duration, Instant};

use boring::pkey::PKey;
use boring::ssl::{SslContextBuilder, SslMethod};
use boring::x509::X509;
use sidekick::*;

use crate::network::{CLIENT, Network};
use crate::wire::*;

/// Completes the handshake and never answers a request.
struct SlowServer(quiche::Connection);

impl SlowServer {
    fn new(idle_timeout_millis: u64) -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let key = PKey::private_key_from_der(&made.signing_key.serialize_der()).unwrap();
        let mut tls = SslContextBuilder::new(SslMethod::tls()).unwrap();
        tls.set_certificate(&X509::from_der(made.cert.der()).unwrap())
            .unwrap();
        tls.set_private_key(&key).unwrap();
        let mut config = quiche::Config::with_boring_ssl_ctx_builder(1, tls).unwrap();
        config.set_application_protos(&[b"h3"]).unwrap();
        config.set_max_idle_timeout(idle_timeout_millis);
        config.set_initial_max_data(10_000);
        config.set_initial_max_streams_bidi(1);
        config.set_initial_max_streams_uni(3);
        config.set_initial_max_stream_data_bidi_remote(10_000);
        config.set_initial_max_stream_data_uni(10_000);
        let (id, client) = ([7; 8].to_vec().into(), CLIENT.parse().unwrap());
        Self(quiche::accept(&id, None, SERVER.parse().unwrap(), client, &mut config).unwrap())
    }
}

impl Endpoint for SlowServer {
    fn handle_datagram(&mut self, _: Instant, route: Route, payload: &mut [u8]) {
        let (from, to) = (route.peer, route.local);
        self.0.recv(payload, quiche::RecvInfo { from, to }).unwrap();
    }

    fn poll_transmit(&mut self, _: Instant, _: &mut [u8]) -> Option<Transmit> {
        None
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.0.timeout_instant()
    }

    fn handle_timeout(&mut self, _: Instant) {
        self.0.on_timeout();
    }
}

#[test]
fn keep_alives_follow_the_lesser_idle_timeout() {
    for (idle_timeout, most_packets) in [(400, 1000), (2000, 220), (9000, 60), (0, 30)] {
        let transport = Transport::new(Controller::default(), Assist::Off);
        let mut fetch = client(CLIENT.parse().unwrap(), transport);
        fetch.send(request("GET"), Discard);
        let mut network = Network::new(fetch, SlowServer::new(idle_timeout));
        // Only the library can make a `Transmit`, so the server's packets go straight to the link.
        network.run_until(Duration::from_secs(120), |network| {
            let mut datagram = [0; MAX_DATAGRAM];
            while let Ok((len, _)) = network.server.0.send(&mut datagram) {
                let route = route_from(network.outside).reversed();
                network.down.send(route, &datagram[..len]);
            }
            false
        });
        let outcome = network.client.outcome();
        assert!(outcome.is_none(), "{idle_timeout}: {outcome:?}");
        assert!(network.client.is_established() && !network.server.0.is_closed());
        assert!(network.up.offered < most_packets, "{}", network.up.offered);
    }
}
