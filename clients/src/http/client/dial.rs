//! A client on real sockets.

use std::net::SocketAddr;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::{Carrier, Contender, Fetch, Race};
use crate::connection::{ClientError, SetupError};
use crate::driver::{EventLoop, Route, Socket, earliest};

/// A [`Fetch`] and its socket. Dropping it closes the connection.
pub struct ClientConnection {
    /// The connection's logic.
    pub fetch: Fetch,
    socket: Socket,
    peer: SocketAddr,
}

impl ClientConnection {
    /// The recommended Connection Attempt Delay (RFC 8305, section 5).
    pub const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

    /// Tries `peers` in order, `attempt_delay` apart, and keeps the first that answers.
    /// `start` makes the fetch for the peer of that index.
    pub fn race(
        event_loop: &mut EventLoop,
        deadline: Option<Instant>,
        peers: &[SocketAddr],
        attempt_delay: Duration,
        mut start: impl FnMut(usize, Instant, Route) -> Result<Fetch, SetupError>,
    ) -> Result<Self, ClientError> {
        let mut race = Race::new(peers, attempt_delay);
        event_loop.run(deadline, |event_loop| {
            race.poll(|index, peer| {
                Self::open(event_loop, peer, |route| {
                    start(index, Instant::now(), route)
                })
            })
        })?
    }

    /// The address that its packets go to.
    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// Runs until the fetch is over or `observe` breaks. That is called after each step, and may ask
    /// for another by a given time.
    pub fn run(
        &mut self,
        event_loop: &mut EventLoop,
        deadline: Option<Instant>,
        mut observe: impl FnMut(&Fetch) -> ControlFlow<(), Option<Instant>>,
    ) -> Result<(), ClientError> {
        event_loop.run(deadline, |_| match self.drive() {
            Ok(due) if self.fetch.outcome().is_none() => {
                Continue(earliest([due, observe(&self.fetch).map_break(Ok)?]))
            }
            over => Break(over.map(drop)),
        })?
    }

    /// One step, for a loop that runs several connections. Returns when to call it again.
    pub fn drive(&mut self) -> Result<Option<Instant>, ClientError> {
        let wake_at = self.socket.drive(&mut self.fetch);
        match (self.fetch.take_error(), self.socket.take_error()) {
            (Some(error), _) => Err(ClientError::Connection(self.peer, error)),
            (None, Some(error)) if self.fetch.outcome().is_none() => {
                Err(ClientError::Socket(self.peer, error))
            }
            _ => Ok(wake_at),
        }
    }

    /// Opens a socket to `peer`, for the fetch that `start` makes.
    pub fn open(
        event_loop: &EventLoop,
        peer: SocketAddr,
        start: impl FnOnce(Route) -> Result<Fetch, SetupError>,
    ) -> Result<Self, ClientError> {
        let opened = Socket::client(peer, event_loop);
        let (socket, route) = opened.map_err(|error| ClientError::Socket(peer, error))?;
        Ok(Self {
            fetch: start(route)?,
            socket,
            peer,
        })
    }
}

impl Contender for ClientConnection {
    fn drive(&mut self) -> Result<Option<Instant>, ClientError> {
        Self::drive(self)
    }

    fn has_answered(&self) -> bool {
        self.fetch.is_established() || self.fetch.carrier.as_deref().is_some_and(Carrier::is_open)
    }
}

impl Drop for ClientConnection {
    fn drop(&mut self) {
        self.fetch.cancel();
        self.socket.flush(&mut self.fetch);
    }
}
