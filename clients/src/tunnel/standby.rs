//! A second connection that races one whose server has gone silent.
//!
//! Silence may be an outage, after which the first connection goes on with nothing lost, or a
//! restart, which only a new one gets past. So neither is given up until the other is answered.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Client, Options};
use crate::connection::{ClientError, Quic, Trust};
use crate::driver::{EventLoop, Socket, earliest};

/// The silence after which the race starts. It is longer than most fades.
const MIN_SILENCE: Duration = Duration::from_secs(1);
const SILENT_RTTS: u32 = 4;

/// An attempt with no answer at all is replaced after this many such silences, so that its
/// retransmissions do not back off through a long outage.
const SILENCES_PER_ATTEMPT: u32 = 2;

/// How long the first connection still has once the second is ready. It covers a delayed ACK.
const GRACE_RTTS: u32 = 2;
const GRACE_MARGIN: Duration = Duration::from_millis(50);

pub(super) struct Connection {
    pub client: Client,
    pub socket: Socket,
    pub started: Instant,
}

#[derive(Default)]
pub(super) struct Standby {
    /// With the index of its server.
    attempt: Option<(usize, Connection)>,
    attempts: usize,
    next_attempt: Option<Instant>,
    /// Set once the attempt is ready for tunnels.
    switch_at: Option<Instant>,
}

pub(super) enum Race {
    /// To be looked at again at this time.
    Open(Option<Instant>),
    /// The server with this index has answered the new connection first.
    Won(usize, Box<Connection>),
}

impl Connection {
    pub fn start(
        event_loop: &EventLoop,
        (peer, options): &(SocketAddr, Options),
        trust: &Trust,
    ) -> Result<Self, ClientError> {
        let (opened, started) = (Socket::client(*peer, event_loop), Instant::now());
        let (socket, route) = opened.map_err(|error| ClientError::Socket(*peer, error))?;
        let client = Client::connect(started, route, trust, options.clone())?;
        Ok(Self {
            client,
            socket,
            started,
        })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.client.close();
        self.socket.flush(&mut self.client);
    }
}

impl Standby {
    /// One step beside the `current` connection. The attempts go round the `servers`.
    pub fn drive(
        &mut self,
        event_loop: &EventLoop,
        current: &mut Client,
        servers: &[(SocketAddr, Options)],
        trust: &Trust,
    ) -> Race {
        let Some(since) = current.outer.quic.unanswered_since() else {
            *self = Self::default();
            return Race::Open(None);
        };
        let (now, silence) = (
            Instant::now(),
            MIN_SILENCE.max(SILENT_RTTS * current.outer.quic.rtt()),
        );
        let mut due = self.next_attempt.unwrap_or(since + silence);
        let heard_before = self.packets_received();
        let mut asks_again = false;
        if due <= now {
            due = *self
                .next_attempt
                .insert(now + SILENCES_PER_ATTEMPT * silence);
            asks_again = true;
            if heard_before == 0 {
                let index = self.attempts % servers.len();
                self.attempts += 1;
                let started = Connection::start(event_loop, &servers[index], trust);
                self.attempt = started.ok().map(|connection| (index, connection));
            }
        }
        let mut wake_at = None;
        if let Some((index, mut attempt)) = self.attempt.take() {
            wake_at = attempt.socket.drive(&mut attempt.client);
            if attempt.client.outer.peer_is_proxy() == Some(true) {
                let grace = GRACE_RTTS * attempt.client.outer.quic.rtt() + GRACE_MARGIN;
                let switch_at = *self.switch_at.get_or_insert(now + grace);
                if switch_at <= now {
                    *self = Self::default();
                    return Race::Won(index, Box::new(attempt));
                }
                due = due.min(switch_at);
            }
            if attempt.socket.take_error().is_none() && !attempt.client.is_closed() {
                self.attempt = Some((index, attempt));
            } else {
                self.switch_at = None;
            }
        }
        // The first answer shows that the path is back, so the current connection tries at once.
        if asks_again || self.packets_received() > heard_before {
            current.outer.ping();
            wake_at = Some(now);
        }
        Race::Open(earliest([wake_at, Some(due)]))
    }

    fn packets_received(&self) -> usize {
        let attempt = self.attempt.as_ref();
        attempt.map_or(0, |(_, attempt)| attempt.client.outer.packets_received())
    }
}
