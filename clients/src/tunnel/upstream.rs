//! A connection to one of several tunnel servers on a real socket, with failover to the next.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Client, Event, Handle, Options};
use crate::connection::{ClientError, Error, Trust};
use crate::driver::{Codepoint, EventLoop, Socket, earliest};

/// How long nothing new is opened after a failure, which limits the load on a failing server.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// How long a server may take to open a first tunnel while there is another server to try.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Upstream {
    /// The one in use comes first.
    pub servers: Vec<(SocketAddr, Options)>,
    trust: Trust,
    connection: Option<(Client, Socket)>,
    /// When the connection was started, until a tunnel has opened on it.
    connecting_since: Option<Instant>,
    retry_at: Instant,
}

impl Upstream {
    /// `servers` is not empty.
    pub fn new(servers: Vec<(SocketAddr, Options)>, trust: Trust) -> Self {
        Self {
            servers,
            trust,
            connection: None,
            connecting_since: None,
            retry_at: Instant::now(),
        }
    }

    pub fn client(&mut self) -> Option<&mut Client> {
        self.connection.as_mut().map(|(client, _)| client)
    }

    pub fn is_established(&self) -> bool {
        self.connection.is_some() && self.connecting_since.is_none()
    }

    pub fn is_backing_off(&self, now: Instant) -> bool {
        now < self.retry_at
    }

    pub fn connect(&mut self, event_loop: &EventLoop) -> Result<&mut Client, ClientError> {
        let (now, (peer, options)) = (Instant::now(), self.servers[0].clone());
        let opened = Socket::client(peer, event_loop);
        let opened = opened
            .map_err(|error| ClientError::Socket(peer, error))
            .and_then(|(socket, route)| {
                Ok((Client::connect(now, route, &self.trust, options)?, socket))
            });
        let connection = opened.inspect_err(|_| self.fail_over())?;
        self.connecting_since = Some(now);
        Ok(&mut self.connection.insert(connection).0)
    }

    /// One step. It shows each event to `handle`, and returns when to call it again.
    pub fn drive(
        &mut self,
        mut handle: impl FnMut(Handle, &Event, Codepoint),
    ) -> Result<Option<Instant>, ClientError> {
        let Some((client, socket)) = &mut self.connection else {
            return Ok(None);
        };
        let mut wake_at = socket.drive(client);
        let (now, peer, mut error) = (Instant::now(), self.servers[0].0, None);
        while let Some((tunnel, event, ecn)) = client.poll_marked_event(now) {
            handle(tunnel, &event, ecn);
            match event {
                Event::Payload(_) => continue,
                Event::Opened => self.connecting_since = None,
                Event::Closed(ended @ Error::TunnelEnded) if self.connecting_since.is_none() => {
                    log::info!("tunnel: {ended}");
                }
                Event::Closed(cause) => error = Some(cause),
                Event::Report(_) | Event::OwnReport(_) => {}
            }
            // Handling the event may have queued something to send.
            wake_at = Some(now);
        }
        let failover_at = match self.connecting_since {
            Some(since) if self.servers.len() > 1 => Some(since + FAILOVER_TIMEOUT),
            _ => None,
        };
        if failover_at.is_some_and(|due| due <= now) {
            error.get_or_insert(Error::NoAnswer);
        }
        let is_closed = client.is_closed();
        if let Some(error) = socket.take_error() {
            self.fail_over();
            return Err(ClientError::Socket(peer, error));
        }
        if let Some(error) = error {
            self.retry_at = now + RETRY_DELAY;
            if is_closed || self.connecting_since.is_some() {
                self.fail_over();
            }
            return Err(ClientError::Connection(peer, Error::Tunnel(error.into())));
        }
        if is_closed {
            // The server closes a connection that has no tunnels, which is no failure.
            self.close();
        }
        Ok(earliest([wake_at, failover_at]))
    }

    fn fail_over(&mut self) {
        self.close();
        self.servers.rotate_left(1);
        self.retry_at = Instant::now() + RETRY_DELAY;
    }

    fn close(&mut self) {
        if let Some((mut client, mut socket)) = self.connection.take() {
            client.close();
            socket.flush(&mut client);
        }
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.close();
    }
}
