//! Many connections on one socket, whatever they are for: finding them and giving them turns.

use std::collections::VecDeque;
use std::time::Instant;

use super::table::{Key, Table};
use super::{Client, admission, token};
use crate::connection::{Code, ID_LEN, Quic};
use crate::{Codepoint, Endpoint, Error, Route, SetupError, Transmit};

/// Datagrams that a connection sends before the next one's turn: one segmentation-offload batch.
const TURN: usize = 48;

/// The bit of the first byte that marks a long header (RFC 8999, section 5.1).
const LONG_HEADER: u8 = 0x80;

/// Counts over a server's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct ServerStats {
    /// Connections accepted.
    pub connections: u64,
    /// Times that a client was asked to prove its address.
    pub retries: u64,
    /// Connections refused because a limit was reached.
    pub refused: u64,
    /// Datagrams that were malformed or belonged to no connection.
    pub dropped_datagrams: u64,
}

/// What a server does with its connections.
pub(crate) trait Role {
    type Session: Peer;

    fn accept(&mut self, now: Instant, client: Client<'_>) -> Option<Self::Session>;
    /// Whether its connections exchange messages with a proxy.
    fn is_assisted(&self) -> bool;
    fn handle_datagram(
        &mut self,
        now: Instant,
        session: &mut Self::Session,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Result<(), Error>;
    fn poll_transmit(
        &mut self,
        now: Instant,
        turn: Turn<'_, Self::Session>,
        buffer: &mut [u8],
    ) -> Option<Transmit>;
    /// Takes a session that is over.
    fn retire(&mut self, key: Key, session: Self::Session);
}

/// What a listener needs of each session.
pub(crate) trait Peer {
    fn quic(&self) -> &dyn Quic;
    fn poll_timeout(&self) -> Option<Instant>;
    fn handle_timeout(&mut self, now: Instant);
    fn close(&mut self, code: Code);
}

/// A session's chance to send.
pub(crate) struct Turn<'a, S> {
    pub(crate) key: Key,
    pub(crate) session: &'a mut S,
    /// Whether something has happened to it since its last.
    pub(crate) stirred: bool,
}

pub(crate) struct Listener<R: Role> {
    pub(crate) role: R,
    pub(crate) stats: ServerStats,
    pub(super) refusing: quiche::Config,
    pub(super) table: Table<R::Session>,
    pub(super) tokens: token::Tokens,
    /// Datagrams to send that belong to no connection.
    pub(super) answers: VecDeque<(Route, Vec<u8>)>,
    /// Whether new connections are refused.
    pub(super) draining: bool,
    sent_this_turn: usize,
}

impl<R: Role> Listener<R> {
    pub(crate) fn new(role: R) -> Result<Self, SetupError> {
        Ok(Self {
            role,
            stats: ServerStats::default(),
            refusing: admission::refusing_config()?,
            table: Table::new(),
            tokens: token::Tokens::new(),
            answers: VecDeque::new(),
            draining: false,
            sent_this_turn: 0,
        })
    }

    /// Oldest first.
    pub(crate) fn sessions(&self) -> impl Iterator<Item = &R::Session> {
        self.table.iter().map(|(_, session)| session)
    }

    /// Gives a session a turn, because something happened to it.
    pub(crate) fn stir(&mut self, key: Key) -> Option<(&mut R, &mut R::Session)> {
        Some((&mut self.role, &mut self.table.stir(key)?.session))
    }

    pub(crate) fn close(&mut self) {
        self.stir_all(|session| session.close(Code::NoError));
    }

    pub(super) fn stir_all(&mut self, mut change: impl FnMut(&mut R::Session)) {
        let keys: Vec<_> = self.table.iter().map(|(key, _)| key).collect();
        for key in keys {
            if let Some((_, session)) = self.stir(key) {
                change(session);
            }
        }
    }

    /// Returns `None` if the datagram was dropped.
    fn dispatch(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Option<()> {
        if sidekick_protocol::is_message(payload) {
            return self.deliver_message(now, route, ecn, payload);
        }
        if payload.first()? & LONG_HEADER == 0 {
            let key = self.table.find(payload.get(1..=ID_LEN)?)?;
            return self.deliver(now, key, route, ecn, payload);
        }
        let header = quiche::Header::from_slice(payload, ID_LEN).ok()?;
        match self.table.find(&header.dcid) {
            Some(key) => self.deliver(now, key, route, ecn, payload),
            None => self.admit(now, route, ecn, &header, payload),
        }
    }

    /// A proxy's message has no connection ID. Every connection with that peer sees it, and its
    /// authenticator picks the right one.
    fn deliver_message(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Option<()> {
        let key = self.table.find_by_peer(route.peer, 0);
        let mut key = key.filter(|_| self.role.is_assisted())?;
        while let Some(next) = self.table.find_by_peer(route.peer, key + 1) {
            self.deliver(now, key, route, ecn, &mut payload.to_vec());
            key = next;
        }
        self.deliver(now, key, route, ecn, payload)
    }

    fn deliver(
        &mut self,
        now: Instant,
        key: Key,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Option<()> {
        let (role, session) = self.stir(key)?;
        role.handle_datagram(now, session, route, ecn, payload).ok()
    }

    fn poll_sessions(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        if self.sent_this_turn >= TURN {
            self.sent_this_turn = 0;
            self.table.next_turn();
        }
        loop {
            let (key, entry) = self.table.current()?;
            let turn = Turn {
                key,
                session: &mut entry.session,
                stirred: std::mem::take(&mut entry.stirred),
            };
            if let Some(transmit) = self.role.poll_transmit(now, turn, buffer) {
                self.sent_this_turn += 1;
                return Some(transmit);
            }
            self.sent_this_turn = 0;
            if let Some(session) = self.table.rest() {
                self.role.retire(key, session);
            }
        }
    }
}

impl<R: Role> Endpoint for Listener<R> {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_marked_datagram(now, route, Codepoint::NotEct, payload);
    }

    fn handle_marked_datagram(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) {
        if self.dispatch(now, route, ecn, payload).is_none() {
            self.stats.dropped_datagrams += 1;
        }
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        let Some((route, datagram)) = self.answers.pop_front() else {
            return self.poll_sessions(now, buffer);
        };
        let len = datagram.len();
        buffer[..len].copy_from_slice(&datagram);
        Some(Transmit {
            route,
            len,
            ecn: Codepoint::NotEct,
        })
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.table.next_deadline()
    }

    fn handle_timeout(&mut self, now: Instant) {
        while let Some(entry) = self.table.pop_due(now) {
            entry.session.handle_timeout(now);
        }
    }
}
