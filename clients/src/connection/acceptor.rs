//! Makes a new client's connection on the chosen stack.

use std::time::Instant;

use boring::ssl::SslContextBuilder;
use quiche::ConnectionId;
use tquic::CongestionControlAlgorithm::{Bbr, Cubic};

use super::flow_control::{MIN_WINDOW, ReceiveWindow, UNLIMITED};
use super::on_tquic::Tquic;
use super::quic::MAX_HEAD;
use super::transport::{
    Controller, HANDSHAKE_TIMEOUT, IDLE_TIMEOUT, MAX_CONTROL_STREAMS, MAX_STREAMS, Transport,
};
use super::{
    ByteCounter, Connection, Identity, MemoryAccount, Quiche, RawQuiche, SetupError, Stack,
};
use crate::driver::{MAX_DATAGRAM, Route};

pub(crate) struct Acceptor {
    config: Config,
    controller: Controller,
    /// The send buffers of all connections.
    account: ByteCounter,
    /// Their receive windows.
    windows: ByteCounter,
}

/// A client's connection that has been admitted.
pub(crate) struct NewConnection<'a> {
    pub route: Route,
    /// The connection ID that we chose.
    pub scid: Vec<u8>,
    /// After a Retry, the Original Destination Connection ID (RFC 9000, section 7.3).
    pub original_dcid: Option<&'a [u8]>,
    /// Whether it showed a token that an earlier connection got in a NEW_TOKEN frame.
    pub is_known: bool,
    /// The token for its next connection.
    pub address_token: Vec<u8>,
    pub reset_token: u128,
}

enum Config {
    Quiche(Box<quiche::Config>),
    Tquic(Box<tquic::Config>),
}

impl Acceptor {
    pub fn new(
        stack: Stack,
        identity: &Identity,
        transport: Transport,
    ) -> Result<Self, SetupError> {
        stack.check(transport)?;
        let tls = identity.context().map_err(SetupError::stack)?;
        let config = match stack {
            Stack::Quiche => {
                let mut config = transport.config(tls)?;
                config.set_initial_max_streams_bidi(MAX_STREAMS);
                Config::Quiche(Box::new(config))
            }
            Stack::Tquic => Config::Tquic(Box::new(
                tquic_config(transport, tls).map_err(SetupError::stack)?,
            )),
        };
        Ok(Self {
            config,
            controller: transport.controller,
            account: ByteCounter::default(),
            windows: ByteCounter::default(),
        })
    }

    /// Whether its connections exchange messages with a proxy.
    pub fn is_assisted(&self) -> bool {
        matches!(self.config, Config::Quiche(_))
    }

    pub fn accept(
        &mut self,
        now: Instant,
        client: &NewConnection<'_>,
        takes_bodies: bool,
    ) -> Option<Box<Connection>> {
        let window = match takes_bodies {
            true => ReceiveWindow::initial(&self.windows),
            false => MIN_WINDOW,
        };
        let (route, account) = (client.route, MemoryAccount::new(&self.account));
        Some(match &mut self.config {
            Config::Quiche(config) => {
                config.set_max_connection_window(window);
                config.set_initial_max_data(window);
                let quic = Quiche::new(client.on_quiche(config)?, route, self.controller, account);
                Box::new(Connection::new(now, quic, self.controller, &self.windows))
            }
            Config::Tquic(config) => {
                config.set_max_connection_window(window);
                config.set_initial_max_data(window);
                let quic = Tquic::new(now, client.on_tquic(now, config)?, route, account);
                Box::new(Connection::new(now, quic, self.controller, &self.windows))
            }
        })
    }
}

impl NewConnection<'_> {
    pub fn on_quiche(&self, config: &mut quiche::Config) -> Option<RawQuiche> {
        let id = ConnectionId::from_ref(&self.scid);
        let original_dcid = self.original_dcid.map(ConnectionId::from_ref);
        let Route { local, peer } = self.route;
        config.set_stateless_reset_token(Some(self.reset_token));
        let accepted =
            quiche::accept_with_buf_factory(&id, original_dcid.as_ref(), local, peer, config);
        let mut quic: RawQuiche = accepted.ok()?;
        quic.send_address_token(self.address_token.clone());
        if self.is_known {
            quic.trust_peer_address();
        }
        Some(quic)
    }

    fn on_tquic(&self, now: Instant, config: &tquic::Config) -> Option<tquic::Connection> {
        let ends = tquic::FourTuple {
            local: self.route.local,
            remote: self.route.peer,
        };
        let accept = || tquic::Connection::accept(&self.scid, self.original_dcid, ends, config);
        let mut quic = tquic::sidekick::at(now, accept).ok()?;
        quic.set_reset_token(self.reset_token).ok()?;
        quic.send_address_token(self.address_token.clone());
        if self.is_known {
            quic.trust_peer_address();
        }
        Some(quic)
    }
}

fn tquic_config(transport: Transport, tls: SslContextBuilder) -> tquic::Result<tquic::Config> {
    let mut config = tquic::Config::new()?;
    config.set_boring_context(tls, quiche::h3::APPLICATION_PROTOCOL)?;
    config.set_max_idle_timeout(IDLE_TIMEOUT.as_millis() as u64);
    config.set_max_handshake_timeout(HANDSHAKE_TIMEOUT.as_millis() as u64);
    config.enable_dplpmtud(false);
    config.monitor_path(true);
    config.set_send_udp_payload_size(MAX_DATAGRAM);
    config.set_initial_max_streams_bidi(MAX_STREAMS);
    config.set_initial_max_streams_uni(MAX_CONTROL_STREAMS);
    // First, because tquic silently clamps the limits to it.
    config.set_max_stream_window(UNLIMITED);
    config.set_initial_max_stream_data_bidi_remote(UNLIMITED);
    config.set_initial_max_stream_data_uni(UNLIMITED);
    config.set_max_buffered_frame(MAX_HEAD);
    config.accept_late_packets(true);
    config.enable_ecn(transport.ecn);
    // The listener makes the tokens. tquic's default key for them is known to everyone.
    config.enable_stateless_reset(false);
    match transport.controller {
        Controller::Own(algorithm) => config.set_controller(transport.settings(algorithm)),
        Controller::StockCubic => config.set_congestion_control_algorithm(Cubic),
        Controller::StockBbr => config.set_congestion_control_algorithm(Bbr),
        Controller::Strict => unreachable!("`Stack::check` refuses a strict sender on tquic"),
    }
    Ok(config)
}
