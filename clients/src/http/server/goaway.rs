//! Tells a client which of its requests will still be served (RFC 9114, section 5.2).

use std::time::{Duration, Instant};

use crate::connection::Quic;

/// A client's request streams are numbered 0, 4, 8 and so on.
pub(super) const STREAM_STEP: u64 = 4;

/// The highest request stream. A GOAWAY with it stops new requests, and rejects none in flight.
const LAST_STREAM: u64 = (1 << 62) - STREAM_STEP;

/// Round trips that each GOAWAY is given to take effect: one, and one more for a lost packet.
const ROUND_TRIPS: u32 = 2;

/// Added to those for the client's own delays, as QUIC's default `max_ack_delay` is.
const CLIENT_DELAY: Duration = Duration::from_millis(25);

pub(super) struct GoAway {
    /// The stream after the highest that has brought a request.
    next_stream: u64,
    /// Requests from this stream onward are rejected.
    first_refused: u64,
    /// The ID in the last GOAWAY that was sent.
    sent: Option<u64>,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// A shutdown has been asked for, and has yet to learn the time.
    Starting,
    /// The client is told to send no more. Requests that are on their way are served.
    Warning {
        until: Instant,
    },
    /// The client is told which request was the last.
    Refusing {
        until: Instant,
    },
    Over,
}

impl GoAway {
    /// For a connection that serves this many requests in its life.
    pub fn new(max_requests: u64) -> Self {
        Self {
            next_stream: 0,
            first_refused: max_requests * STREAM_STEP,
            sent: None,
            phase: Phase::Serving,
        }
    }

    pub fn drain(&mut self) {
        if self.phase == Phase::Serving {
            self.phase = Phase::Starting;
        }
    }

    pub fn is_draining(&self) -> bool {
        self.phase != Phase::Serving
    }

    /// Whether the client has had time to learn of the shutdown.
    pub fn is_over(&self) -> bool {
        self.phase == Phase::Over
    }

    /// Notes a request, and says whether it may be served.
    pub fn admit(&mut self, stream: u64) -> bool {
        self.next_stream = self.next_stream.max(stream + STREAM_STEP);
        stream < self.first_refused
    }

    pub fn advance(&mut self, now: Instant, quic: &dyn Quic) {
        let later = || now + ROUND_TRIPS * quic.rtt() + CLIENT_DELAY;
        self.phase = match self.phase {
            Phase::Starting => Phase::Warning { until: later() },
            Phase::Warning { until } if until <= now => {
                self.first_refused = self.first_refused.min(self.next_stream);
                Phase::Refusing { until: later() }
            }
            Phase::Refusing { until } if until <= now => Phase::Over,
            unchanged => unchanged,
        };
    }

    /// Sends any GOAWAY that is due. One that finds no room is tried again at the next call.
    pub fn send(&mut self, quic: &mut dyn Quic) {
        let id = match self.phase {
            _ if self.next_stream >= self.first_refused => self.first_refused,
            Phase::Warning { .. } => LAST_STREAM,
            _ => return,
        };
        if self.sent != Some(id) && quic.go_away(id) {
            self.sent = Some(id);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        match self.phase {
            Phase::Warning { until } | Phase::Refusing { until } => Some(until),
            _ => None,
        }
    }
}
