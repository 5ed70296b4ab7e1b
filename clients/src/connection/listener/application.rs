//! The interface between a listener and the protocol on its connections.

use std::time::Instant;

use crate::connection::acceptor::NewConnection;
use crate::connection::quic::{Code, Quic};
use crate::driver::{Received, Transmit};

/// Names a session. Keys are never used twice, and order sessions by age.
pub(crate) type Key = u64;

/// What a server does with its connections.
pub(crate) trait Application {
    type Session: ListenerSession;

    fn accept(&mut self, now: Instant, client: &NewConnection<'_>) -> Option<Self::Session>;
    /// Whether its connections exchange messages with a proxy.
    fn is_assisted(&self) -> bool;
    /// Returns whether the datagram was accepted.
    fn receive(&mut self, now: Instant, session: &mut Self::Session, datagram: Received) -> bool;
    /// Runs before each datagram that the session sends. `woken` says that it has had an event.
    fn prepare(&mut self, now: Instant, key: Key, session: &mut Self::Session, woken: bool);
    /// Takes a session that is over.
    fn retire(&mut self, key: Key, session: Self::Session);
}

/// What a listener needs of each session.
pub(crate) trait ListenerSession {
    fn quic(&self) -> &dyn Quic;
    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit>;
    fn poll_timeout(&self) -> Option<Instant>;
    fn handle_timeout(&mut self, now: Instant);
    fn close(&mut self, code: Code);
}
