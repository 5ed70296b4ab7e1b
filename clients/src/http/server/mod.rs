//! The server: many connections on one socket.

mod exchange;
mod goaway;
mod handler;
mod session;

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

pub(super) use handler::PreconditionFailed;
pub use handler::{Handler, Reply};

use self::exchange::Shared;
use self::session::Session;
use crate::connection::{
    Acceptor, Application, Identity, Key, Listener, NewConnection, Qlog, ServerStats, SetupError,
    Stack, Stats, Transport,
};
use crate::driver::{Endpoint, EventLoop, Received, Route, Socket, Stop, Transmit, earliest};

/// Finished connections whose measurements are kept until taken.
const MAX_CLOSED: usize = 1024;

/// How often a shutdown asks a [`Companion`] whether it has finished.
const COMPANION_CHECK: Duration = Duration::from_millis(20);

type OpenQlog = dyn FnMut(&str) -> Option<Qlog>;

/// An HTTP/3 server. Drive it through [`Endpoint`].
pub struct Server {
    listener: Listener<OriginServer>,
    pub(super) companion: Option<Box<dyn Companion>>,
}

/// A server on other threads that shuts down together with this one.
pub(super) trait Companion {
    fn drain(&self);
    fn is_busy(&self) -> bool;
}

/// Answers requests.
struct OriginServer {
    acceptor: Acceptor,
    shared: Shared,
    /// Sessions with a body that was not ready.
    pending_bodies: BTreeSet<Key>,
    open_qlog: Box<OpenQlog>,
    closed: VecDeque<Stats>,
}

impl Server {
    /// A server on quiche that passes every request to `handler`.
    pub fn new(
        identity: &Identity,
        transport: Transport,
        handler: impl Handler + 'static,
    ) -> Result<Self, SetupError> {
        Self::with_stack(Stack::default(), identity, transport, handler)
    }

    /// The same on a stack of the caller's choice.
    pub fn with_stack(
        stack: Stack,
        identity: &Identity,
        transport: Transport,
        handler: impl Handler + 'static,
    ) -> Result<Self, SetupError> {
        let origin = OriginServer {
            acceptor: Acceptor::new(stack, identity, transport)?,
            shared: Shared::new(Box::new(handler)),
            pending_bodies: BTreeSet::new(),
            open_qlog: Box::new(|_| None),
            closed: VecDeque::new(),
        };
        Listener::new(origin, identity).map(|listener| Self {
            listener,
            companion: None,
        })
    }

    /// Logs each new connection to the writer that `open` gives for its ID.
    pub fn set_qlog(&mut self, open: impl FnMut(&str) -> Option<Qlog> + 'static) {
        self.listener.application.open_qlog = Box::new(open);
    }

    /// Counts so far.
    pub fn stats(&self) -> ServerStats {
        self.listener.admission.stats
    }

    /// Measurements of the open connections, oldest first.
    pub fn connections(&self) -> impl Iterator<Item = Stats> {
        self.listener
            .sessions()
            .map(|session| session.connection.stats())
    }

    /// Takes the final measurements of a connection that has ended. The latest 1,024 are kept.
    pub fn poll_closed(&mut self) -> Option<Stats> {
        self.listener.application.closed.pop_front()
    }

    /// Refuses new connections, and sends GOAWAY on the others. Requests that are open or already
    /// on their way are served, and later ones are rejected.
    pub fn drain(&mut self) {
        self.listener.admission.draining = true;
        self.listener.wake_all(Session::drain);
        if let Some(companion) = &self.companion {
            companion.drain();
        }
    }

    /// Whether [`close`](Self::close) would cut a request or a response short.
    pub fn is_busy(&self) -> bool {
        let companion = self.companion.as_ref();
        self.listener.sessions().any(Session::is_busy) || companion.is_some_and(|it| it.is_busy())
    }

    /// Drops every request and closes every connection. `poll_transmit` then tells the clients.
    pub fn close(&mut self) {
        self.listener.close();
    }

    /// Serves on `socket` until the event loop is stopped. Open requests may then finish, until
    /// `grace` is over or the loop is stopped again.
    pub fn run(
        &mut self,
        event_loop: &mut EventLoop,
        socket: &mut Socket,
        grace: Duration,
    ) -> io::Result<()> {
        let handler = &mut self.listener.application.shared.handler;
        handler.start(event_loop.waker())?;
        let served = event_loop.run(None, |_| Continue(socket.drive(self)));
        served.or_else(Stop::into_result)?;
        self.drain();
        let drained = event_loop.run(Instant::now().checked_add(grace), |_| {
            let wake_at = socket.drive(self);
            if self.is_busy() {
                let check = self
                    .companion
                    .as_ref()
                    .map(|_| Instant::now() + COMPANION_CHECK);
                Continue(earliest([wake_at, check]))
            } else {
                Break(())
            }
        });
        self.close();
        socket.flush(self);
        drained.or_else(Stop::into_result)
    }
}

impl Endpoint for Server {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_received(now, Received::unmarked(route, payload));
    }

    fn handle_received(&mut self, now: Instant, datagram: Received) {
        self.listener.handle_datagram(now, datagram);
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        self.listener.poll_transmit(now, buffer).or_else(|| {
            while let Some(key) = self.listener.application.pending_bodies.pop_first() {
                self.listener.wake(key);
            }
            self.listener.poll_transmit(now, buffer)
        })
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.listener.poll_timeout()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.listener.handle_timeout(now);
    }
}

impl Application for OriginServer {
    type Session = Session;

    fn accept(&mut self, now: Instant, client: &NewConnection<'_>) -> Option<Session> {
        let takes_bodies = self.shared.handler.takes_bodies();
        let mut connection = self.acceptor.accept(now, client, takes_bodies)?;
        let id = quiche::ConnectionId::from_ref(&client.scid);
        if let Some(writer) = (self.open_qlog)(&format!("{id:?}")) {
            connection.set_qlog(writer);
        }
        Some(Session::new(connection))
    }

    fn is_assisted(&self) -> bool {
        self.acceptor.is_assisted()
    }

    fn receive(&mut self, now: Instant, session: &mut Session, datagram: Received) -> bool {
        let result = session.connection.handle_datagram(now, datagram);
        // Refill between ACKs, or quiche would take the sender for application-limited.
        if session.is_sending() {
            session.advance(now, &mut self.shared);
        }
        result.is_ok()
    }

    fn prepare(&mut self, now: Instant, key: Key, session: &mut Session, woken: bool) {
        let may_advance = session.connection.take_refill() || woken;
        if may_advance && session.advance(now, &mut self.shared) {
            self.pending_bodies.insert(key);
        }
    }

    fn retire(&mut self, _: Key, session: Session) {
        if self.closed.len() == MAX_CLOSED {
            self.closed.pop_front();
        }
        self.closed.push_back(session.connection.stats());
    }
}
