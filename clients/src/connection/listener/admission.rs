//! Decides on a packet that belongs to no connection: accept it, or answer with Version Negotiation,
//! Retry, CONNECTION_REFUSED or a stateless reset. They are the same whichever stack serves.

use std::collections::VecDeque;
use std::time::Instant;

use boring::ssl::{SelectCertError, SslContextBuilder, SslMethod};
use quiche::{ConnectionId, Header};
use sidekick_protocol::Assist;

use super::reset::ResetTokens;
use super::table::Table;
use super::token::AddressTokens;
use super::{Key, ListenerSession, eviction};
use crate::connection::Identity;
use crate::connection::acceptor::NewConnection;
use crate::connection::error::SetupError;
use crate::connection::id::server_cid;
use crate::connection::transport::{Controller, Transport};
use crate::driver::{MAX_DATAGRAM, Received, Route};

/// Connections at once.
const MAX_CONNECTIONS: usize = 1024;

/// Connections from one IP address. It allows for a NAT, but keeps one host from taking them all.
const MAX_CONNECTIONS_PER_HOST: usize = 256;

/// With this many handshakes open, a client must first validate its address with a Retry (RFC 9000,
/// section 8.1.2). Below it, nobody pays the extra round trip.
const MAX_UNVALIDATED_HANDSHAKES: usize = 16;

/// Stateless responses that wait to be sent: one full read of the socket.
const MAX_RESPONSES: usize = 1024;

/// Counts over a server's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct ServerStats {
    /// Connections accepted.
    pub connections: u64,
    /// Times that a client was sent a Retry to validate its address.
    pub retries: u64,
    /// Connections refused because a limit was reached.
    pub refused: u64,
    /// Datagrams that were malformed or belonged to no connection.
    pub dropped_datagrams: u64,
    /// Those of them that were answered with a stateless reset.
    pub resets: u64,
    /// Silent connections closed because others needed their place or their memory.
    pub evicted: u64,
}

pub(super) enum Admitted<'a> {
    /// It may take the place of a silent connection.
    Yes(NewConnection<'a>, Option<Key>),
    AnsweredStatelessly,
}

pub(crate) struct Admission {
    pub stats: ServerStats,
    /// Whether all new connections are refused.
    pub draining: bool,
    pub(super) responses: VecDeque<(Route, Vec<u8>)>,
    tokens: AddressTokens,
    resets: ResetTokens,
    refusal_config: quiche::Config,
}

impl Admission {
    pub(super) fn new(identity: &Identity) -> Result<Self, SetupError> {
        // A handshake that is to be refused halts before it costs a signature, and while the
        // CONNECTION_CLOSE still goes under the Initial keys.
        let mut tls = SslContextBuilder::new(SslMethod::tls()).map_err(SetupError::stack)?;
        tls.set_select_certificate_callback(|_| Err(SelectCertError::RETRY));
        Ok(Self {
            stats: ServerStats::default(),
            draining: false,
            responses: VecDeque::new(),
            tokens: AddressTokens::new(),
            resets: ResetTokens::new(identity),
            refusal_config: Transport::new(Controller::StockCubic, Assist::Off).config(tls)?,
        })
    }

    /// Returns `None` if the datagram was dropped.
    pub(super) fn admit<'a>(
        &mut self,
        now: Instant,
        header: &'a Header<'_>,
        datagram: &mut Received,
        table: &Table<impl ListenerSession>,
    ) -> Option<Admitted<'a>> {
        let (route, payload) = (datagram.route, &mut *datagram.bytes);
        // Answering a smaller datagram would allow an amplification attack (RFC 9000, sections 8.1
        // and 14.1). Once a connection exists, the stack applies the anti-amplification limit.
        if payload.len() < quiche::MIN_CLIENT_INITIAL_LEN
            || header.ty == quiche::Type::VersionNegotiation
        {
            return None;
        }
        if !quiche::version_is_supported(header.version) {
            return self.respond(route, |out| {
                quiche::negotiate_version(&header.scid, &header.dcid, out).ok()
            });
        }
        if header.ty != quiche::Type::Initial {
            return None;
        }
        let token = header.token.as_deref().unwrap_or_default();
        let original_dcid = self.tokens.check(now, route.peer, &header.dcid, token);
        let host = route.peer.ip();
        let is_known = original_dcid.is_none() && self.tokens.knows(now, host, token);
        let is_host_full = table.count_from(host) >= MAX_CONNECTIONS_PER_HOST;
        let full = self.draining || is_host_full || table.len() >= MAX_CONNECTIONS;
        let is_busy = full || table.handshakes() >= MAX_UNVALIDATED_HANDSHAKES;
        let scid = match original_dcid {
            // After a Retry the client already uses an ID of our choosing.
            Some(_) => header.dcid.to_vec(),
            None if is_busy && !is_known => return self.retry(now, route, header),
            None => server_cid(&header.dcid).to_vec(),
        };
        let client = NewConnection {
            route,
            reset_token: u128::from_be_bytes(self.resets.token(route.local, &scid)),
            address_token: self.tokens.issue_for_later(now, host),
            scid,
            original_dcid,
            is_known,
        };
        if !full {
            return Some(Admitted::Yes(client, None));
        }
        match eviction::longest_silent(now, table, is_host_full.then_some(host)) {
            Some(silent) if !self.draining => Some(Admitted::Yes(client, Some(silent))),
            _ => self.refuse(&client, payload),
        }
    }

    /// Answers a short-header packet of `len` bytes for the unknown connection `id`.
    pub(super) fn reset(&mut self, route: Route, id: &[u8], len: usize) {
        if self.responses.len() < MAX_RESPONSES
            && let Some(packet) = self.resets.packet(route.local, id, len)
        {
            self.responses.push_back((route, packet));
            self.stats.resets += 1;
        }
    }

    fn retry(&mut self, now: Instant, route: Route, header: &Header) -> Option<Admitted<'static>> {
        let id = server_cid(&header.dcid);
        let token = self.tokens.issue(now, route.peer, &header.dcid, &id);
        let id = ConnectionId::from_ref(&id);
        self.stats.retries += 1;
        self.respond(route, |out| {
            quiche::retry(&header.scid, &header.dcid, &id, &token, header.version, out).ok()
        })
    }

    fn refuse(&mut self, client: &NewConnection, payload: &mut [u8]) -> Option<Admitted<'static>> {
        let mut quic = client.on_quiche(&mut self.refusal_config)?;
        let (from, to) = (client.route.peer, client.route.local);
        quic.recv(payload, quiche::RecvInfo { from, to }).ok()?;
        let code = quiche::WireErrorCode::ConnectionRefused as u64;
        quic.close(false, code, b"too many connections").ok()?;
        self.stats.refused += 1;
        self.respond(client.route, |out| Some(quic.send(out).ok()?.0))
    }

    fn respond(
        &mut self,
        route: Route,
        write: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Option<Admitted<'static>> {
        if self.responses.len() >= MAX_RESPONSES {
            return None;
        }
        let mut datagram = [0; MAX_DATAGRAM];
        let len = write(&mut datagram)?;
        self.responses.push_back((route, datagram[..len].to_vec()));
        Some(Admitted::AnsweredStatelessly)
    }
}
