//! Many connections on one socket, whatever they are for: finding them and giving them turns.

mod admission;
mod application;
mod table;
mod token;

pub use admission::ServerStats;
pub(crate) use application::{Application, Key, ListenerSession, Turn};

use std::time::Instant;

use self::admission::{Admission, Admitted};
use self::table::Table;
use super::error::SetupError;
use super::id::CID_LEN;
use super::quic::Code;
use crate::driver::{Codepoint, Endpoint, Route, Transmit};

/// Datagrams that a connection sends before the next one's turn: one segmentation-offload batch.
const DATAGRAMS_PER_TURN: usize = 48;

/// The bit of the first byte that marks a long header (RFC 8999, section 5.1).
const LONG_HEADER: u8 = 0x80;

pub(crate) struct Listener<A: Application> {
    pub(crate) application: A,
    pub(crate) admission: Admission,
    table: Table<A::Session>,
    sent_this_turn: usize,
}

impl<A: Application> Listener<A> {
    pub(crate) fn new(application: A) -> Result<Self, SetupError> {
        Ok(Self {
            application,
            admission: Admission::new()?,
            table: Table::new(),
            sent_this_turn: 0,
        })
    }

    /// Oldest first.
    pub(crate) fn sessions(&self) -> impl Iterator<Item = &A::Session> {
        self.table.iter().map(|(_, session)| session)
    }

    /// Gives a session a turn, because something happened to it.
    pub(crate) fn wake(&mut self, key: Key) -> Option<(&mut A, &mut A::Session)> {
        Some((&mut self.application, &mut self.table.wake(key)?.session))
    }

    pub(crate) fn close(&mut self) {
        self.wake_all(|session| session.close(Code::NoError));
    }

    pub(crate) fn wake_all(&mut self, mut change: impl FnMut(&mut A::Session)) {
        let keys: Vec<_> = self.table.iter().map(|(key, _)| key).collect();
        for key in keys {
            if let Some((_, session)) = self.wake(key) {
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
            let key = self.table.find(payload.get(1..=CID_LEN)?)?;
            return self.deliver(now, key, route, ecn, payload);
        }
        let header = quiche::Header::from_slice(payload, CID_LEN).ok()?;
        match self.table.find(&header.dcid) {
            Some(key) => self.deliver(now, key, route, ecn, payload),
            None => self.accept(now, route, ecn, &header, payload),
        }
    }

    fn accept(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        header: &quiche::Header<'_>,
        payload: &mut [u8],
    ) -> Option<()> {
        let table = &self.table;
        let client = match self.admission.admit(now, route, header, payload, table)? {
            Admitted::Yes(client) => client,
            Admitted::AnsweredStatelessly => return Some(()),
        };
        let mut session = self.application.accept(now, &client)?;
        let application = &mut self.application;
        let _ = application.handle_datagram(now, &mut session, route, ecn, payload);
        if session.quic().is_over() {
            return None;
        }
        let ids = [client.scid, header.dcid.to_vec()];
        self.table.insert(session, ids);
        self.admission.stats.connections += 1;
        Some(())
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
        if !self.application.is_assisted() {
            return None;
        }
        let mut key = self.table.find_by_peer(route.peer, 0)?;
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
        let (application, session) = self.wake(key)?;
        application
            .handle_datagram(now, session, route, ecn, payload)
            .ok()
    }

    fn poll_sessions(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        if self.sent_this_turn >= DATAGRAMS_PER_TURN {
            self.sent_this_turn = 0;
            self.table.next_turn();
        }
        loop {
            let (key, entry) = self.table.current()?;
            let turn = Turn {
                key,
                session: &mut entry.session,
                woken: std::mem::take(&mut entry.woken),
            };
            if let Some(transmit) = self.application.poll_transmit(now, turn, buffer) {
                self.sent_this_turn += 1;
                return Some(transmit);
            }
            self.sent_this_turn = 0;
            if let Some(session) = self.table.end_turn() {
                self.application.retire(key, session);
            }
        }
    }
}

impl<A: Application> Endpoint for Listener<A> {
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
            self.admission.stats.dropped_datagrams += 1;
        }
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        let Some((route, datagram)) = self.admission.responses.pop_front() else {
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
