//! When an idle client sends a PING (RFC 9000, section 10.1.2).
//!
//! Pings keep a slow body or a slow server from running into the idle timeout. They also tell a
//! server the new address after a NAT has rebound: a client that only receives has nothing else to
//! send once the server's packets go astray. So the first comes soon.

use std::time::{Duration, Instant};

use super::{Quic, Quiche};

/// NATs forget an idle port within 30 s.
const MAX_INTERVAL: Duration = Duration::from_secs(10);
/// PINGs in the lesser of the two ends' idle timeouts, so that one can be lost.
const PINGS_PER_TIMEOUT: u32 = 3;
/// Bounds the PINGs that a peer with an absurd idle timeout can ask for.
const MIN_IDLE_INTERVAL: Duration = Duration::from_millis(10);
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
        let after_progress = self.pinged.max(last_progress) + wait.max(MIN_INTERVAL);
        // A slow sink makes progress on buffered data while no packet crosses the path.
        let last_packet = self.pinged.max(quic.last_heard().unwrap_or(last_progress));
        let longest =
            (quic.idle_timeout() / PINGS_PER_TIMEOUT).clamp(MIN_IDLE_INTERVAL, MAX_INTERVAL);
        after_progress.min(last_packet + longest)
    }

    pub fn ping_if_due(&mut self, now: Instant, last_progress: Instant, quic: &mut Quiche) {
        if self.due(last_progress, quic) <= now {
            self.pinged = now;
            // It fails only without an active path, where there is nothing to keep alive.
            let _ = quic.raw.send_ack_eliciting();
        }
    }
}
