//! The interface between a listener and the protocol on its connections.

use std::time::Instant;

use crate::connection::acceptor::NewConnection;
use crate::connection::error::Error;
use crate::connection::quic::{Code, Quic};
use crate::driver::{Codepoint, Route, Transmit};

/// Names a session. Keys are never used twice, and order sessions by age.
pub(crate) type Key = u64;

/// What a server does with its connections.
pub(crate) trait Application {
    type Session: ListenerSession;

    fn accept(&mut self, now: Instant, client: &NewConnection<'_>) -> Option<Self::Session>;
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
pub(crate) trait ListenerSession {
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
    pub(crate) woken: bool,
}
