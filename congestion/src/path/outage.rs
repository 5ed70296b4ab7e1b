//! Finds the end of an outage.
//!
//! The probe timeout doubles, so a link that was gone for a minute would stay unused for up to
//! another. Instead a PING of about 30 bytes goes at a steady pace, outside the congestion window.

use std::time::{Duration, Instant};

/// It leaves two geostationary round trips to resume within two seconds.
const INTERVAL: Duration = Duration::from_millis(500);

/// A server's interval is at least the silence over this, since most silent clients have left for
/// good. One that returns announces itself.
const SERVER_BACKOFF_DIVISOR: u32 = 8;

/// The least interval once the peer is heard again, yet has acknowledged nothing.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// Says when to send a PING on a path that has gone silent.
#[derive(Debug)]
pub struct OutageProber {
    is_server: bool,
    heard: Instant,
    pinged: Instant,
    unanswered_since: Option<Instant>,
    state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Working,
    Waiting,
    PingDue,
}

impl OutageProber {
    pub(super) fn new(now: Instant, is_server: bool) -> Self {
        Self {
            is_server,
            heard: now,
            pinged: now,
            unanswered_since: None,
            state: State::Working,
        }
    }

    /// When the last authentic packet came.
    pub fn last_heard(&self) -> Instant {
        self.heard
    }

    /// When the first ack-eliciting packet left after that, if one has.
    pub fn unanswered_since(&self) -> Option<Instant> {
        self.unanswered_since
    }

    /// Whether a PING should be sent.
    pub fn is_ping_due(&self) -> bool {
        self.state == State::PingDue
    }

    pub(super) fn on_sent(&mut self, now: Instant) {
        self.unanswered_since.get_or_insert(now);
        if self.state == State::PingDue {
            (self.state, self.pinged) = (State::Waiting, now);
        }
    }

    pub(super) fn on_received(&mut self, now: Instant) {
        (self.heard, self.unanswered_since) = (now, None);
    }

    pub(super) fn update(&mut self, now: Instant, is_silent: bool) {
        self.state = match is_silent {
            false => State::Working,
            true if now >= self.next_ping() => State::PingDue,
            true => State::Waiting,
        };
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        (self.state == State::Waiting).then(|| self.next_ping())
    }

    fn next_ping(&self) -> Instant {
        let silence = self.pinged.saturating_duration_since(self.heard);
        let interval = if self.heard > self.pinged {
            MIN_INTERVAL
        } else if self.is_server {
            INTERVAL.max(silence / SERVER_BACKOFF_DIVISOR)
        } else {
            INTERVAL
        };
        self.pinged + interval
    }
}
