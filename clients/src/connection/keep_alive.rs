//! When an idle client sends a PING (RFC 9000, section 10.1.2).
//!
//! Pings keep a slow body or a slow server from running into the idle timeout. They also tell a
//! server the new address after a NAT has rebound: a client that only receives has nothing else to
//! send once the server's packets go astray. So the first comes soon.

use std::time::{Duration, Instant};

use super::transport::IDLE_TIMEOUT;
use super::{Quic, Quiche};

const MAX_INTERVAL: Duration = Duration::from_secs(IDLE_TIMEOUT.as_secs() / 3);
/// Longer than the pauses of a transfer that is going well.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
/// Round trips before the first PING. The server's probe timeout (PTO) fires earlier than that.
const FIRST_INTERVAL_RTTS: u32 = 4;

pub(crate) struct KeepAlive {
    pinged: Instant,
}

impl KeepAlive {
    pub fn new(now: Instant) -> Self {
        Self { pinged: now }
    }

    /// The interval doubles: each is as long as the idle time before it, counted from `last_progress`.
    pub fn due(&self, last_progress: Instant, quic: &Quiche) -> Instant {
        let silence = self.pinged.saturating_duration_since(last_progress);
        let wait = silence.max(FIRST_INTERVAL_RTTS * quic.rtt());
        self.pinged.max(last_progress) + wait.clamp(MIN_INTERVAL, MAX_INTERVAL)
    }

    pub fn ping_if_due(&mut self, now: Instant, last_progress: Instant, quic: &mut Quiche) {
        if self.due(last_progress, quic) <= now {
            self.pinged = now;
            // It fails only without an active path, where there is nothing to keep alive.
            let _ = quic.raw.send_ack_eliciting();
        }
    }
}
