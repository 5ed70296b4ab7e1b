//! One connection, over QUIC or TCP, and a request on it.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde::Serialize;
use sidekick::{
    ClientConnection, ClientError, Contender, Error, Fetch, Request, RequestId, Sink,
    TcpConnection, Url,
};

use crate::dial::Dialer;
use crate::explain;
use crate::failure::Failure;

/// How long a server may leave packets unanswered before another connection is tried.
const MIN_SILENCE: Duration = Duration::from_secs(2);
const SILENT_RTTS: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Protocol {
    #[serde(rename = "HTTP/3")]
    Http3,
    #[serde(rename = "HTTP/1.1")]
    Http1,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http3 => "HTTP/3",
            Self::Http1 => "HTTP/1.1",
        }
    }
}

/// What requests must have in common to share a connection (RFC 9110, section 4.3.1).
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin(String);

impl Origin {
    pub fn of(url: &Url) -> Self {
        Self(format!("{}://{}", url.scheme(), url.authority()))
    }
}

pub struct Link {
    pub origin: Origin,
    pub peer: SocketAddr,
    /// Why an `https` origin is not reached over HTTP/3.
    pub fallback: Option<String>,
    /// When the name was resolved.
    pub resolved: Instant,
    connection: RefCell<Connection>,
    /// The round-trip time when it was last looked up.
    rtt: Cell<Duration>,
    requests: Cell<u64>,
    /// Whether the server has rejected a request, so that later ones go on a new connection.
    is_retired: Cell<bool>,
    loss: RefCell<Option<Loss>>,
}

pub enum Connection {
    Quic(Box<ClientConnection>),
    Tcp(Box<TcpConnection>),
}

/// Why a request or a connection failed.
#[derive(Clone)]
pub struct Loss {
    pub failure: Failure,
    pub cause: Cause,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The server did not process the request.
    Rejected,
    /// Nothing came back.
    Silence,
    /// The server's host said that nothing takes connections.
    Refused,
    /// The server closed or reset the connection.
    Closed,
    /// Another connection would fare no better.
    Other,
}

impl Cause {
    pub fn of(error: &ClientError) -> Self {
        match error {
            ClientError::Socket(_, error) => match error.kind() {
                ErrorKind::ConnectionRefused => Self::Refused,
                ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Self::Closed,
                ErrorKind::TimedOut
                | ErrorKind::HostUnreachable
                | ErrorKind::NetworkUnreachable
                | ErrorKind::NetworkDown
                | ErrorKind::AddrNotAvailable
                | ErrorKind::PermissionDenied => Self::Silence,
                _ => Self::Other,
            },
            ClientError::Connection(_, error) => Self::of_connection(error),
            _ => Self::Other,
        }
    }

    fn of_connection(error: &Error) -> Self {
        match error {
            Error::Rejected => Self::Rejected,
            Error::NoAnswer | Error::Silent => Self::Silence,
            Error::Refused => Self::Refused,
            Error::Interrupted(_) | Error::StatelessReset => Self::Closed,
            Error::Tunnel(error) => Self::of_connection(error),
            _ => Self::Other,
        }
    }
}

impl Link {
    pub fn new(
        origin: Origin,
        connection: Connection,
        fallback: Option<String>,
        resolved: Instant,
    ) -> Self {
        let (peer, rtt) = match &connection {
            Connection::Quic(quic) => (quic.peer(), quic.fetch.stats().rtt),
            Connection::Tcp(tcp) => (tcp.peer(), Duration::ZERO),
        };
        Self {
            origin,
            peer,
            fallback,
            resolved,
            connection: connection.into(),
            rtt: rtt.into(),
            requests: Cell::new(0),
            is_retired: Cell::new(false),
            loss: RefCell::new(None),
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.with_fetch(|_| Protocol::Http3)
            .unwrap_or(Protocol::Http1)
    }

    /// `None` over TCP.
    pub fn with_fetch<T>(&self, action: impl FnOnce(&mut Fetch) -> T) -> Option<T> {
        match &mut *self.connection.borrow_mut() {
            Connection::Quic(quic) => Some(action(&mut quic.fetch)),
            Connection::Tcp(_) => None,
        }
    }

    pub fn is_unused(&self) -> bool {
        self.requests.get() == 0
    }

    pub fn takes_requests(&self) -> bool {
        let is_open = match &*self.connection.borrow() {
            Connection::Quic(quic) => quic.fetch.takes_requests(),
            Connection::Tcp(tcp) => tcp.takes_requests(),
        };
        is_open && !self.is_retired.get() && self.loss.borrow().is_none() && !self.is_silent()
    }

    pub fn rtt(&self) -> Duration {
        self.rtt.get()
    }

    /// When it counts as silent, unless the server is heard from before.
    pub fn silent_at(&self) -> Option<Instant> {
        self.with_fetch(|fetch| {
            let since = fetch.unanswered_since()?;
            if since.elapsed() >= MIN_SILENCE {
                self.rtt.set(fetch.stats().rtt);
            }
            Some(since + MIN_SILENCE.max(SILENT_RTTS * self.rtt()))
        })?
    }

    pub fn is_silent(&self) -> bool {
        self.silent_at().is_some_and(|due| due <= Instant::now())
    }

    /// Returns when to call it again.
    pub fn drive(&self, dialer: &Dialer) -> Option<Instant> {
        if self.loss.borrow().is_some() {
            return None;
        }
        let wake_at = match &mut *self.connection.borrow_mut() {
            Connection::Quic(quic) => quic.drive(),
            Connection::Tcp(tcp) => tcp.drive(),
        };
        wake_at.unwrap_or_else(|error| {
            let (cause, failure) = (Cause::of(&error), dialer.explain(error));
            self.loss.replace(Some(Loss { failure, cause }));
            None
        })
    }

    pub fn submit(self: &Rc<Self>, request: Request, sink: impl Sink + 'static) -> Submitted {
        let id = match &mut *self.connection.borrow_mut() {
            Connection::Quic(quic) => Some(quic.fetch.submit(request, sink)),
            Connection::Tcp(tcp) => {
                tcp.submit(request, sink);
                None
            }
        };
        Submitted {
            link: self.clone(),
            id,
            is_first: self.requests.replace(self.requests.get() + 1) == 0,
        }
    }
}

/// A request on a link. Dropping it cancels the request.
pub struct Submitted {
    link: Rc<Link>,
    id: Option<RequestId>,
    /// Whether it is the first on its connection.
    pub is_first: bool,
}

impl Submitted {
    /// How it ended, once it has.
    pub fn poll(&self, has_response: bool) -> Option<Result<(), Loss>> {
        let own = match &mut *self.link.connection.borrow_mut() {
            Connection::Quic(quic) => quic.fetch.take_result(self.id?).map(|result| {
                result.map_err(|error| Loss {
                    // A stream's reset says nothing about the connection.
                    cause: match error {
                        Error::Rejected => Cause::Rejected,
                        _ => Cause::Other,
                    },
                    failure: explain::transfer(&error, self.link.peer),
                })
            }),
            Connection::Tcp(tcp) => tcp.take_result().map(|result| {
                result.map_err(|error| Loss {
                    cause: Cause::of(&error),
                    failure: explain::tcp_request(error, has_response),
                })
            }),
        };
        if matches!(&own, Some(Err(loss)) if loss.cause == Cause::Rejected) {
            self.link.is_retired.set(true);
        }
        own.or_else(|| self.link.loss.borrow().clone().map(Err))
    }
}

impl Drop for Submitted {
    fn drop(&mut self) {
        match (&mut *self.link.connection.borrow_mut(), self.id) {
            (Connection::Quic(quic), Some(id)) => quic.fetch.abort(id),
            (Connection::Quic(_), None) => {}
            (Connection::Tcp(tcp), _) => tcp.abort(),
        }
    }
}
