//! A server's connections on one socket. Packets find theirs by connection ID (RFC 9000, section
//! 5.2), and connections send in round-robin order.

mod admission;
mod application;
mod eviction;
mod reset;
mod table;
mod token;

pub use admission::ServerStats;
pub(crate) use application::{Application, Key, ListenerSession};

use std::time::Instant;

use quiche::Header;

use self::admission::{Admission, Admitted};
use self::table::Table;
use super::Identity;
use super::error::SetupError;
use super::id::CID_LEN;
use super::quic::Code;
use crate::driver::{Codepoint, Received, Transmit};

/// Datagrams that a connection sends before the next one's turn: one segmentation-offload batch.
const DATAGRAMS_PER_TURN: usize = 48;

/// The bit of the first byte that marks a long header (RFC 8999, section 5.1).
const LONG_HEADER: u8 = 0x80;

pub(crate) struct Listener<A: Application> {
    pub application: A,
    pub admission: Admission,
    table: Table<A::Session>,
    sent_this_turn: usize,
}

impl<A: Application> Listener<A> {
    pub fn new(application: A, identity: &Identity) -> Result<Self, SetupError> {
        Ok(Self {
            application,
            admission: Admission::new(identity)?,
            table: Table::new(),
            sent_this_turn: 0,
        })
    }

    /// Oldest first.
    pub fn sessions(&self) -> impl Iterator<Item = &A::Session> {
        self.table.iter().map(|(_, session)| session)
    }

    /// Marks a session as having had an event, and queues it to send.
    pub fn wake(&mut self, key: Key) -> Option<(&mut A, &mut A::Session)> {
        Some((&mut self.application, &mut self.table.wake(key)?.session))
    }

    pub fn close(&mut self) {
        self.wake_all(|session| session.close(Code::NoError));
    }

    pub fn wake_all(&mut self, mut change: impl FnMut(&mut A::Session)) {
        let keys: Vec<_> = self.table.iter().map(|(key, _)| key).collect();
        for key in keys {
            if let Some((_, session)) = self.wake(key) {
                change(session);
            }
        }
    }

    /// Returns `None` if the datagram was dropped.
    fn dispatch(&mut self, now: Instant, datagram: Received) -> Option<()> {
        if sidekick_protocol::is_message(datagram.bytes) {
            return self.deliver_message(now, datagram);
        }
        if datagram.bytes.first()? & LONG_HEADER == 0 {
            let id = datagram.bytes.get(1..=CID_LEN)?;
            let Some(key) = self.table.find(id) else {
                self.admission
                    .reset(datagram.route, id, datagram.bytes.len());
                return None;
            };
            return self.deliver(now, key, datagram);
        }
        let header = Header::from_slice(datagram.bytes, CID_LEN).ok()?;
        match self.table.find(&header.dcid) {
            Some(key) => self.deliver(now, key, datagram),
            None => self.accept(now, &header, datagram),
        }
    }

    fn accept(&mut self, now: Instant, header: &Header, mut datagram: Received) -> Option<()> {
        let (admission, table) = (&mut self.admission, &self.table);
        let (client, replaced) = match admission.admit(now, header, &mut datagram, table)? {
            Admitted::Yes(client, replaced) => (client, replaced),
            Admitted::AnsweredStatelessly => return Some(()),
        };
        let mut session = self.application.accept(now, &client)?;
        let application = &mut self.application;
        application.receive(now, &mut session, datagram);
        if session.quic().is_over() {
            return None;
        }
        if let Some(key) = replaced {
            self.evict(key);
        }
        let ids = [client.scid, header.dcid.to_vec()];
        self.table.insert(session, ids);
        self.admission.stats.connections += 1;
        Some(())
    }

    fn evict(&mut self, key: Key) {
        if let Some((_, session)) = self.wake(key) {
            let peer = session.quic().route().peer;
            log::info!("closing the silent connection from {peer} to make room");
            session.close(Code::ExcessiveLoad);
            self.admission.stats.evicted += 1;
        }
    }

    /// A proxy's message has no connection ID. Every connection with that peer sees it, and its
    /// authenticator picks the right one.
    fn deliver_message(&mut self, now: Instant, datagram: Received) -> Option<()> {
        if !self.application.is_assisted() {
            return None;
        }
        let Received { route, ecn, .. } = datagram;
        let mut key = self.table.find_by_peer(route.peer, 0)?;
        while let Some(next) = self.table.find_by_peer(route.peer, key + 1) {
            let bytes = &mut datagram.bytes.to_vec();
            self.deliver(now, key, Received { route, ecn, bytes });
            key = next;
        }
        self.deliver(now, key, datagram)
    }

    fn deliver(&mut self, now: Instant, key: Key, datagram: Received) -> Option<()> {
        let (application, session) = self.wake(key)?;
        application.receive(now, session, datagram).then_some(())
    }

    fn poll_sessions(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        if self.sent_this_turn >= DATAGRAMS_PER_TURN {
            self.sent_this_turn = 0;
            self.table.next_turn();
        }
        loop {
            let (key, entry) = self.table.current()?;
            let (session, woken) = (&mut entry.session, std::mem::take(&mut entry.woken));
            self.application.prepare(now, key, session, woken);
            if let Some(transmit) = session.poll_transmit(now, buffer) {
                self.sent_this_turn += 1;
                return Some(transmit);
            }
            self.sent_this_turn = 0;
            if let Some(session) = self.table.end_turn() {
                self.application.retire(key, session);
            }
        }
    }

    pub fn handle_datagram(&mut self, now: Instant, datagram: Received) {
        if self.dispatch(now, datagram).is_none() {
            self.admission.stats.dropped_datagrams += 1;
        }
    }

    pub fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        let Some((route, datagram)) = self.admission.responses.pop_front() else {
            return self.poll_sessions(now, buffer);
        };
        let (len, ecn) = (datagram.len(), Codepoint::NotEct);
        buffer[..len].copy_from_slice(&datagram);
        Some(Transmit { route, len, ecn })
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.table.next_deadline()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((key, entry)) = self.table.pop_due(now) {
            entry.session.handle_timeout(now);
            if eviction::is_hoarding(now, entry.session.quic()) {
                self.evict(key);
            }
        }
    }
}
