//! Keeps the peer's ACK frequency in step with the path, and reads its feedback.

use std::time::{Duration, Instant};

use super::frequency::{self, Conditions, Frequency};
use super::timing::Clock;
use super::{AckPolicy, Feedback, MIN_DELAY, Request, Stamp};
use crate::Share;

/// No slow start doubles for this many round trips, so one that lasts longer is only short of data.
const LONGEST_START: u32 = 48;
/// Stamps in an ACK interval: enough to find the packet that queued least, at 0.3% of a slow link.
const STAMPS: u32 = 8;
/// Packets over which data loss is averaged.
const LOSS_MEMORY: f64 = 2000.0;

/// What the peer announced in the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Its `min_ack_delay`.
    pub min_delay: Duration,
    /// Its `max_ack_delay`.
    pub max_delay: Duration,
    /// It answers stamps with feedback.
    pub feedback: bool,
}

/// The requesting end of a connection whose peer speaks the extension.
#[derive(Debug)]
pub struct Sender {
    policy: AckPolicy,
    peer: Peer,
    newest: Option<(Request, Progress)>,
    /// The longest delay that the peer may be applying.
    allowance: Duration,
    starting_since: Option<Instant>,
    clock: Clock,
    stamped_at: Option<Instant>,
    hurried_at: Option<Instant>,
    /// Packets sent and lost, as last given, and the recent share lost.
    counts: (u64, u64),
    data_loss: f64,
    ranges: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Progress {
    Unsent,
    Sent,
    Acknowledged,
}

impl Sender {
    /// Asks for nothing until the first [`update`](Self::update).
    pub fn new(policy: AckPolicy, peer: Peer) -> Self {
        Self {
            policy,
            peer,
            newest: None,
            allowance: peer.max_delay,
            starting_since: None,
            clock: Clock::default(),
            stamped_at: None,
            hurried_at: None,
            counts: (0, 0),
            data_loss: 0.0,
            ranges: 0,
        }
    }

    /// Makes a new request if the frequency that `path` calls for has doubled or halved.
    /// `ack_loss` is the share of the peer's packets that are lost.
    pub fn on_conditions(&mut self, now: Instant, mut path: Conditions, ack_loss: Share) {
        self.starting_since = path.starting.then(|| self.starting_since.unwrap_or(now));
        let longest_start = LONGEST_START * path.min_rtt.max(self.peer.max_delay);
        path.starting = self
            .starting_since
            .is_some_and(|at| now < at + longest_start);
        self.ranges = frequency::ranges(self.data_loss, ack_loss.0, &path);

        let mut wanted = Frequency::of(self.policy, &path, self.peer.max_delay);
        wanted.interval = wanted.interval.max(self.peer.min_delay).max(MIN_DELAY);
        let is_stale = |old: Request| {
            let frequency = Frequency {
                threshold: old.threshold,
                interval: old.max_delay,
            };
            wanted.is_far_from(frequency) || path.reordering != old.reordering
        };
        if self.request().is_none_or(is_stale) {
            let request = Request {
                sequence: self.request().map_or(0, |old| old.sequence + 1),
                threshold: wanted.threshold,
                max_delay: wanted.interval,
                reordering: path.reordering,
            };
            self.newest = Some((request, Progress::Unsent));
            self.allowance = self.allowance.max(request.max_delay);
        }
    }

    /// Gives the connection's totals of packets sent and lost.
    pub fn count(&mut self, sent: u64, lost: u64) {
        let (old_sent, old_lost) = std::mem::replace(&mut self.counts, (sent, lost));
        let kept = 1.0 - (sent.saturating_sub(old_sent) as f64 / LOSS_MEMORY).min(1.0);
        let added = lost.saturating_sub(old_lost) as f64 / LOSS_MEMORY;
        self.data_loss = (kept * self.data_loss + added).min(1.0);
    }

    /// The newest request, sent or not.
    pub fn request(&self) -> Option<Request> {
        self.newest.map(|(request, _)| request)
    }

    /// Whether a request waits to be sent.
    pub fn has_request(&self) -> bool {
        matches!(self.newest, Some((_, Progress::Unsent)))
    }

    /// The request to send now.
    pub fn poll_request(&mut self) -> Option<Request> {
        let request = self.request().filter(|_| self.has_request())?;
        self.newest = Some((request, Progress::Sent));
        Some(request)
    }

    /// Records that the peer has a request.
    pub fn on_request_acked(&mut self, request: Request) {
        if self.request() == Some(request) {
            self.newest = Some((request, Progress::Acknowledged));
            self.allowance = request.max_delay;
        }
    }

    /// Has a lost request sent again, unless there is a newer one.
    pub fn on_request_lost(&mut self, request: Request) {
        if self.newest == Some((request, Progress::Sent)) {
            self.newest = Some((request, Progress::Unsent));
        }
    }

    /// The peer's `max_ack_delay` for probe timeouts: the longest that it may be applying.
    pub fn max_ack_delay(&self) -> Duration {
        self.allowance
    }

    /// The share of a window that, on average, has arrived and waits half an interval for its ACK.
    /// A window that did not allow for it would carry that much less in each round trip `rtt`.
    pub fn waiting_share(&self, rtt: Duration) -> Share {
        match self.newest {
            Some((request, _)) if request.threshold > 1 => {
                Share(request.max_delay.div_duration_f64(rtt).min(1.0) / 2.0)
            }
            _ => Share(0.0),
        }
    }

    /// Whether the last packet before a pause should ask for an immediate ACK. That is at most
    /// once an interval, or an application that writes little and often would undo the policy.
    pub fn poll_hurry(&mut self, now: Instant) -> bool {
        let hurries = self
            .interval()
            .is_some_and(|interval| self.hurried_at.is_none_or(|at| now >= at + interval));
        if hurries {
            self.hurried_at = Some(now);
        }
        hurries
    }

    /// The stamp for a data packet that leaves now, if one is due.
    pub fn poll_stamp(&mut self, now: Instant) -> Option<Stamp> {
        let negotiated = self.peer.feedback && self.policy.has_feedback();
        let spacing = self.interval().filter(|_| negotiated)? / STAMPS;
        if self.stamped_at.is_some_and(|at| now < at + spacing) {
            return None;
        }
        self.stamped_at = Some(now);
        Some(Stamp {
            time: self.clock.stamp(now),
            ranges: self.ranges,
        })
    }

    /// The least round trip since the feedback before. The peer's word is not taken for one under
    /// half of `min_rtt`, the least that the transport has timed by itself.
    pub fn on_feedback(
        &mut self,
        now: Instant,
        feedback: Feedback,
        min_rtt: Duration,
    ) -> Option<Duration> {
        self.stamped_at?;
        (self.clock).sample(now, feedback.echo, feedback.held, min_rtt / 2)
    }

    /// The least round trip that feedback has shown in the last five to ten seconds of sending.
    pub fn min_rtt(&self) -> Option<Duration> {
        self.clock.min_rtt()
    }

    /// The delay asked for, unless every packet is acknowledged at once.
    fn interval(&self) -> Option<Duration> {
        let request = self.request().filter(|request| request.threshold > 0)?;
        Some(request.max_delay)
    }
}
