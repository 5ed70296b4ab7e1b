//! Keeps a connection going on a path that shrinks, moves or pauses.
//!
//! A stack tells a [`Monitor`] of each 1-RTT packet and ACK, and asks it how large the next datagram
//! may be and which few frames have to leave whatever the congestion window says.

mod migration;
mod mtu;
mod outage;
mod stale;

use std::time::{Duration, Instant};

pub use migration::{Addresses, Migration, Moved};
pub use mtu::{BASE_MTU, MtuDiscovery};
pub use outage::OutageProber;
pub use stale::StaleSamples;

use crate::ack::Thinning;

/// After this many probe timeouts in a row, the path is down or no longer carries full packets.
const SILENT_TIMEOUTS: u32 = 2;

/// The same holds when nothing is acknowledged for as long as those would take. A sender that keeps
/// sending, as a tunnel does or one that resends on a proxy's word, never lets its timer fire.
const SILENT_PERIODS: u32 = 3;

/// The least such time. Shorter silences come of scheduling.
const MIN_SILENCE: Duration = Duration::from_millis(250);

/// Watches the path of one established connection.
#[derive(Debug)]
#[non_exhaustive]
pub struct Monitor {
    /// The size of datagrams.
    pub mtu: MtuDiscovery,
    /// The peer's address. Only a server feeds it.
    pub migration: Migration,
    /// The PINGs that find the end of an outage.
    pub outage: OutageProber,
    /// The spacing of this end's ACKs.
    pub thinning: Thinning,
    largest_acked: Option<u64>,
    /// When the first ack-eliciting packet left after that last rose.
    unacked_since: Option<Instant>,
}

/// The state of the stack's probe timer (RFC 9002, section 6.2).
#[derive(Clone, Copy, Debug)]
pub struct ProbeTimer {
    /// The probe timeout before any backoff.
    pub period: Duration,
    /// How often it has fired since the last acknowledgment.
    pub count: u32,
}

/// What both ends know once the handshake is done.
#[derive(Clone, Copy, Debug)]
pub struct Established {
    /// The addresses that the handshake validated.
    pub addresses: Addresses,
    /// The largest UDP payload that both ends allow.
    pub max_datagram: usize,
    /// The `max_ack_delay` that this end promised.
    pub max_ack_delay: Duration,
    /// Whether this end is the server.
    pub is_server: bool,
}

impl Monitor {
    /// Starts when the handshake is done.
    pub fn new(now: Instant, connection: Established) -> Self {
        Self {
            mtu: MtuDiscovery::new(connection.max_datagram),
            migration: Migration::new(connection.addresses),
            outage: OutageProber::new(now, connection.is_server),
            thinning: Thinning::new(connection.max_ack_delay),
            largest_acked: None,
            unacked_since: None,
        }
    }

    /// Records a packet of `len` bytes that has been sent.
    pub fn on_sent(&mut self, now: Instant, number: u64, len: usize, eliciting: bool) {
        if eliciting {
            self.mtu.on_sent(number, len);
            self.outage.on_sent(now);
            self.unacked_since.get_or_insert(now);
        }
    }

    /// Records an ACK frame, by its largest packet number and a test for the others.
    pub fn on_ack(&mut self, now: Instant, largest: u64, contains: impl Fn(u64) -> bool) {
        if Some(largest) > self.largest_acked {
            (self.largest_acked, self.unacked_since) = (Some(largest), None);
        }
        self.mtu.on_ack(now, largest, contains);
    }

    /// Records an authentic packet that is no duplicate.
    pub fn on_received(&mut self, now: Instant, len: usize, eliciting: bool) {
        self.outage.on_received(now);
        if eliciting {
            self.thinning.on_packet(now, len);
        }
    }

    /// Forgets what was measured, after [`Moved::Host`].
    pub fn on_new_host(&mut self) {
        self.mtu.restart();
        self.thinning.restart();
    }

    /// Fires the timers that are due. Call it before sending too.
    pub fn update(&mut self, now: Instant, timer: ProbeTimer) {
        let silence = MIN_SILENCE.max(SILENT_PERIODS * timer.period);
        let is_silent = timer.count >= SILENT_TIMEOUTS
            || self
                .unacked_since
                .is_some_and(|since| now >= since + silence);
        if is_silent {
            self.mtu.doubt();
        }
        self.outage.update(now, is_silent);
        self.migration.update(now);
        self.thinning.update(now);
    }

    /// When to call [`update`](Self::update).
    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers = [
            self.outage.poll_timeout(),
            self.migration.poll_timeout(),
            self.thinning.poll_timeout(),
        ];
        timers.into_iter().flatten().min()
    }

    /// Whether a probe, a PING or a PATH_CHALLENGE waits to be sent.
    pub fn has_frames(&self) -> bool {
        self.mtu.probe_in_progress().is_some()
            || self.outage.is_ping_due()
            || self.migration.is_challenge_due()
    }
}
