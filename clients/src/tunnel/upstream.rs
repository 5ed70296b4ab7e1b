//! A connection to one of several tunnel servers on a real socket, with failover to the next.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::metrics::Snapshot;
use super::standby::{Connection, Race, Standby};
use super::{Client, Event, Handle, Options, Stats};
use crate::connection::{ClientError, Error, Trust};
use crate::driver::{Codepoint, EventLoop, earliest};

/// How long nothing new is opened after a failure, which limits the load on a failing server.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// How long a server may take to give a first answer while there is another server to try, or
/// after a connection has worked. A new attempt does not back off as the old one's packets do.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(3);
/// The same for opening a tunnel, which takes three round trips and their repairs.
const OPEN_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Upstream {
    /// The one in use comes first.
    pub servers: Vec<(SocketAddr, Options)>,
    trust: Trust,
    connection: Option<Connection>,
    /// Whether a tunnel has opened on the connection, and on any.
    is_established: bool,
    has_worked: bool,
    standby: Standby,
    /// The winner of a race, until `connect` takes it.
    successor: Option<Box<Connection>>,
    retry_at: Instant,
    /// The counts of past connections, and how many have been started.
    past: Stats,
    connections: u64,
}

impl Upstream {
    /// `servers` is not empty.
    pub fn new(servers: Vec<(SocketAddr, Options)>, trust: Trust) -> Self {
        Self {
            servers,
            trust,
            connection: None,
            is_established: false,
            has_worked: false,
            standby: Standby::default(),
            successor: None,
            retry_at: Instant::now(),
            past: Stats::default(),
            connections: 0,
        }
    }

    pub fn client(&mut self) -> Option<&mut Client> {
        Some(&mut self.connection.as_mut()?.client)
    }

    pub fn is_established(&self) -> bool {
        self.is_established
    }

    /// Whether a new connection is ready, which `connect` should take at once.
    pub fn has_successor(&self) -> bool {
        self.successor.is_some()
    }

    pub fn retry_at(&self) -> Instant {
        self.retry_at
    }

    pub fn is_backing_off(&self, now: Instant) -> bool {
        now < self.retry_at
    }

    pub fn snapshot(&self) -> Snapshot {
        let current = self.connection.as_ref().map(|it| it.client.stats());
        let mut totals = current.unwrap_or_default();
        totals.add_counts(&self.past);
        Snapshot {
            totals,
            connections: self.is_established.into(),
            connections_opened: self.connections,
            addresses: 0,
        }
    }

    pub fn connect(&mut self, event_loop: &EventLoop) -> Result<&mut Client, ClientError> {
        let started = match self.successor.take() {
            Some(ready) => Ok(*ready),
            None => Connection::start(event_loop, &self.servers[0], &self.trust),
        };
        let connection = started.inspect_err(|_| self.fail_over())?;
        self.connections += 1;
        Ok(&mut self.connection.insert(connection).client)
    }

    /// One step. It shows each event to `handle`, and returns when to call it again.
    pub fn drive(
        &mut self,
        event_loop: &EventLoop,
        mut handle: impl FnMut(Handle, &Event, Codepoint),
    ) -> Result<Option<Instant>, ClientError> {
        let Some(Connection {
            client,
            socket,
            started,
        }) = &mut self.connection
        else {
            return Ok(None);
        };
        let mut wake_at = socket.drive(client);
        let (now, peer, mut error) = (Instant::now(), self.servers[0].0, None);
        while let Some((tunnel, event, ecn)) = client.poll_marked_event(now) {
            handle(tunnel, &event, ecn);
            match event {
                Event::Payload(_) => continue,
                Event::Opened => (self.is_established, self.has_worked) = (true, true),
                Event::Closed(ended @ Error::TunnelEnded) if self.is_established => {
                    log::info!("tunnel: {ended}");
                }
                Event::Closed(cause) => error = Some(cause),
                Event::Report(_) | Event::OwnReport(_) | Event::Addresses(_) => {}
            }
            // Handling the event may have queued something to send.
            wake_at = Some(now);
        }
        let is_hurried = !self.is_established && (self.has_worked || self.servers.len() > 1);
        let failover_at = is_hurried.then(|| match client.outer.packets_received() {
            0 => *started + FAILOVER_TIMEOUT,
            _ => *started + OPEN_TIMEOUT,
        });
        let is_overdue = failover_at.is_some_and(|due| due <= now);
        if is_overdue {
            error.get_or_insert(Error::NoAnswer);
        }
        let (is_closed, age) = (client.is_closed(), now - *started);
        if let Some(error) = socket.take_error() {
            self.fail_over();
            return Err(ClientError::Socket(peer, error));
        }
        if let Some(error) = error {
            if is_closed || !self.is_established {
                self.fail_over();
                // The delay counts from the start of the connection that failed.
                self.retry_at = now + RETRY_DELAY.saturating_sub(age);
            } else {
                self.retry_at = now + RETRY_DELAY;
            }
            return Err(through_tunnel(peer, error));
        }
        if is_closed {
            // The server closes a connection that has no tunnels, which is no failure.
            self.close();
        } else if self.is_established {
            match self
                .standby
                .drive(event_loop, client, &self.servers, &self.trust)
            {
                Race::Open(due) => wake_at = earliest([wake_at, due]),
                Race::Won(index, winner) => {
                    self.close();
                    self.servers.rotate_left(index);
                    self.successor = Some(winner);
                    return Err(through_tunnel(peer, Error::Silent));
                }
            }
        }
        Ok(earliest([wake_at, failover_at]))
    }

    /// Gives the connection up, and waits a moment before the next, which goes to the next server.
    pub fn fail_over(&mut self) {
        self.close();
        self.servers.rotate_left(1);
        self.retry_at = Instant::now() + RETRY_DELAY;
    }

    fn close(&mut self) {
        (self.is_established, self.standby) = (false, Standby::default());
        if let Some(connection) = self.connection.take() {
            self.past.add_counts(&connection.client.stats());
        }
    }
}

fn through_tunnel(server: SocketAddr, error: Error) -> ClientError {
    ClientError::Connection(server, Error::Tunnel(error.into()))
}
