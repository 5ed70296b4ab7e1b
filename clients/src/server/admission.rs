//! What happens to a datagram that belongs to no connection. quiche writes the answers that leave
//! no state behind, whichever stack serves.

use std::time::Instant;

use boring::ssl::{SelectCertError, SslContextBuilder, SslMethod};
use quiche::{ConnectionId, Header};

use super::{Client, Listener, Peer, Role};
use crate::connection::{ID_LEN, random};
use crate::{Assist, Codepoint, Controller, MAX_DATAGRAM, Route, SetupError, Transport};

/// Connections at once.
const MAX_CONNECTIONS: usize = 1024;

/// Connections from one IP address: room for a NAT, but no one host takes them all.
const MAX_CONNECTIONS_PER_HOST: usize = 256;

/// With this many handshakes open, a client must first prove its address. Below it, nobody pays
/// the extra round trip.
const MAX_UNPROVEN_HANDSHAKES: usize = 16;

/// Answers that belong to no connection and wait to be sent: one full read of the socket.
const MAX_ANSWERS: usize = 1024;

impl<R: Role> Listener<R> {
    /// Returns `None` if the datagram was dropped.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        header: &Header<'_>,
        payload: &mut [u8],
    ) -> Option<()> {
        // Answering a smaller datagram could amplify an attack (RFC 9000, section 14.1).
        if payload.len() < quiche::MIN_CLIENT_INITIAL_LEN
            || header.ty == quiche::Type::VersionNegotiation
        {
            return None;
        }
        if !quiche::version_is_supported(header.version) {
            return self.answer(route, |out| {
                quiche::negotiate_version(&header.scid, &header.dcid, out).ok()
            });
        }
        if header.ty != quiche::Type::Initial {
            return None;
        }
        let token = header.token.as_deref().unwrap_or_default();
        let first_id = self.tokens.check(now, route.peer, &header.dcid, token);
        let full = self.draining
            || self.table.len() >= MAX_CONNECTIONS
            || self.table.count_from(route.peer.ip()) >= MAX_CONNECTIONS_PER_HOST;
        if first_id.is_none() && (full || self.table.handshakes() >= MAX_UNPROVEN_HANDSHAKES) {
            return self.retry(now, route, header);
        }
        let fresh = successor(&header.dcid);
        // After a Retry the client already uses an ID of our choosing.
        let id = first_id.map_or(&fresh[..], |_| &header.dcid);
        let client = Client {
            route,
            id,
            first_id,
        };
        if full {
            return self.refuse(client, payload);
        }
        self.open(now, client, &header.dcid, ecn, payload)
    }

    fn open(
        &mut self,
        now: Instant,
        client: Client<'_>,
        called: &[u8],
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Option<()> {
        let mut session = self.role.accept(now, client)?;
        (self.role)
            .handle_datagram(now, &mut session, client.route, ecn, payload)
            .ok();
        if session.quic().is_over() {
            return None;
        }
        let ids = [client.id.to_vec(), called.to_vec()];
        self.table.insert(session, ids);
        self.stats.connections += 1;
        Some(())
    }

    fn retry(&mut self, now: Instant, route: Route, header: &Header<'_>) -> Option<()> {
        let id = successor(&header.dcid);
        let token = self.tokens.issue(now, route.peer, &header.dcid, &id);
        let id = ConnectionId::from_ref(&id);
        self.stats.retries += 1;
        self.answer(route, |out| {
            quiche::retry(&header.scid, &header.dcid, &id, &token, header.version, out).ok()
        })
    }

    fn refuse(&mut self, client: Client<'_>, payload: &mut [u8]) -> Option<()> {
        let route = client.route;
        let mut quic = client.on_quiche(&mut self.refusing)?;
        quic.recv(
            payload,
            quiche::RecvInfo {
                from: route.peer,
                to: route.local,
            },
        )
        .ok()?;
        let code = quiche::WireErrorCode::ConnectionRefused as u64;
        quic.close(false, code, b"too many connections").ok()?;
        self.stats.refused += 1;
        self.answer(route, |out| Some(quic.send(out).ok()?.0))
    }

    fn answer(
        &mut self,
        route: Route,
        write: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Option<()> {
        if self.answers.len() >= MAX_ANSWERS {
            return None;
        }
        let mut datagram = [0; MAX_DATAGRAM];
        let len = write(&mut datagram)?;
        self.answers.push_back((route, datagram[..len].to_vec()));
        Some(())
    }
}

/// A new connection ID that keeps the first byte of the client's choice, so that all packets of a
/// connection can be steered to one worker by that byte.
fn successor(called: &[u8]) -> [u8; ID_LEN] {
    let mut id = random::<ID_LEN>();
    id[0] = called.first().copied().unwrap_or_default();
    id
}

/// For connections that exist only to be refused. Their handshake halts before it costs a
/// signature, and while the refusal still goes under keys that the client has.
pub(super) fn refusing_config() -> Result<quiche::Config, SetupError> {
    let mut tls = SslContextBuilder::new(SslMethod::tls()).map_err(SetupError::stack)?;
    tls.set_select_certificate_callback(|_| Err(SelectCertError::RETRY));
    Transport::new(Controller::StockCubic, Assist::Off).config(tls)
}
