//! When a client that hears nothing sends a ping.
//!
//! Pings keep a slow body or a slow server from running into the idle timeout. They also tell a
//! server the new address after a NAT has rebound: a client that only receives has nothing else to
//! send once the server's packets go astray. So the first comes soon.

use std::time::{Duration, Instant};

use super::transport::IDLE_TIMEOUT;
use super::{Quic, Quiche};

const LONGEST_WAIT: Duration = Duration::from_secs(IDLE_TIMEOUT.as_secs() / 3);
/// Longer than the pauses of a transfer that is going well.
const SHORTEST_WAIT: Duration = Duration::from_millis(250);
/// The server's own probe timeout comes before this.
const FIRST_WAIT_ROUNDS: u32 = 4;

pub(crate) struct KeepAlive {
    pinged: Instant,
}

impl KeepAlive {
    pub fn new(now: Instant) -> Self {
        Self { pinged: now }
    }

    /// Each wait is as long as the silence before it, which began at `last_progress`.
    pub fn due(&self, last_progress: Instant, quic: &Quiche) -> Instant {
        let silence = self.pinged.saturating_duration_since(last_progress);
        let wait = silence.max(FIRST_WAIT_ROUNDS * quic.rtt());
        self.pinged.max(last_progress) + wait.clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }

    pub fn ping_if_due(&mut self, now: Instant, last_progress: Instant, quic: &mut Quiche) {
        if self.due(last_progress, quic) <= now {
            self.pinged = now;
            // It fails only without an active path, where there is nothing to keep alive.
            let _ = quic.raw.send_ack_eliciting();
        }
    }
}
