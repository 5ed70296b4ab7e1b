//! A client on real sockets. A host's addresses race for the connection (Happy Eyeballs, RFC 8305).

use std::net::SocketAddr;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::{Carrier, Fetch};
use crate::connection::{ClientError, Head, SetupError, Transport, Trust};
use crate::driver::{EventLoop, Route, Socket, Stop, earliest, resolve};
use crate::http::body::Sink;
use crate::http::message::Request;
use crate::http::url::Url;

/// Downloads `url` into `sink`, and returns the response's head. A status of 400 or more is an error.
pub fn download(url: &Url, trust: &Trust, sink: impl Sink + 'static) -> Result<Head, ClientError> {
    let event_loop = &mut EventLoop::new().map_err(Stop::System)?;
    let peers = resolve(url.host(), url.port(), None)?;
    let peers = peers.map_err(|error| ClientError::Resolve(url.host().into(), error))?;
    let start = |_, now, route| Fetch::connect(now, url.host(), route, trust, Transport::default());
    let delay = ClientConnection::ATTEMPT_DELAY;
    let mut connection = ClientConnection::race(event_loop, None, &peers, delay, start)?;
    let request = Request::new("GET", url.authority(), url.path_and_query());
    connection.fetch.send(request.fail_on_status(true), sink);
    connection.run(event_loop, None, |_| Continue(None))?;
    Ok(connection.fetch.response().cloned().unwrap_or_default())
}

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
        let mut untried = peers.iter().copied().enumerate();
        let (mut attempts, mut errors) = (Vec::new(), Vec::new());
        let mut next_attempt = Instant::now();
        let winner = event_loop.run(deadline, |event_loop| {
            while (attempts.is_empty() || Instant::now() >= next_attempt)
                && let Some((index, peer)) = untried.next()
            {
                next_attempt = Instant::now() + attempt_delay;
                match Self::open(event_loop, peer, |route| {
                    start(index, Instant::now(), route)
                }) {
                    Ok(attempt) => attempts.push(attempt),
                    Err(error) => errors.push(error),
                }
            }
            let mut wake_at = (untried.len() > 0).then_some(next_attempt);
            for mut attempt in std::mem::take(&mut attempts) {
                match attempt.drive() {
                    Ok(_) if attempt.has_answered() => return Break(Some(attempt)),
                    Ok(due) => {
                        wake_at = earliest([wake_at, due]);
                        attempts.push(attempt);
                    }
                    Err(error) => errors.push(error),
                }
            }
            match (attempts.len(), untried.len()) {
                (0, 0) => Break(None),
                (0, _) => Continue(Some(Instant::now())),
                _ => Continue(wake_at),
            }
        })?;
        winner.ok_or_else(|| ClientError::most_informative(errors))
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

    fn open(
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
