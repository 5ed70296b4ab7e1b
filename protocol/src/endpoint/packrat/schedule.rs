//! When the next eACK or Feedback is due. Every time here follows the measured near path.

use std::time::{Duration, Instant};

use crate::Goal;
use crate::endpoint::deadline::earliest;
use crate::endpoint::path::Path;

/// Urgent eACKs are a twelfth of the near round trip apart, within these bounds, so that a run of
/// gaps shares one.
const MIN_SPACING: Duration = Duration::from_micros(500);
const MAX_SPACING: Duration = Duration::from_millis(8);
/// On a long path, an open gap is not left waiting a whole timeout on an eACK that may be lost.
const LONG_PATH_RETRY: Duration = Duration::from_millis(10);
/// Without gaps, an eACK after so many packets frees the proxy's cache.
const ROUTINE_PACKETS: u32 = 48;
/// A slower flow sends one each quarter round trip, to watch the near queue, if it has this many.
const FEW_PACKETS: u32 = 10;
const MIN_ROUTINE_INTERVAL: Duration = Duration::from_millis(5);
/// Tail loss probes sent once the flow is idle (compare RFC 8985, section 7).
const TAIL_PROBES: u8 = 3;
/// Until something arrives, probes look for a lost first packet, whose sender would wait a second
/// and then end slow start. They are this far apart at least, and this many at most.
const FIRST_PROBE_INTERVAL: Duration = Duration::from_millis(25);
const FIRST_PROBES: u8 = 24;
/// Longer pauses count as this long in the mean interarrival time.
const MAX_INTERARRIVAL: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Schedule {
    goal: Goal,
    sent: Option<Instant>,
    /// Set when an eACK is wanted as soon as spacing allows.
    request_now: Option<Instant>,
    arrived: Option<Instant>,
    /// The mean time between arrivals.
    interarrival: Duration,
    unreported: u32,
    probes_left: u8,
}

impl Schedule {
    pub(super) fn new(goal: Goal) -> Self {
        Self {
            goal,
            probes_left: FIRST_PROBES,
            ..Self::default()
        }
    }

    pub(super) fn on_arrival(&mut self, now: Instant) {
        if let Some(before) = self.arrived.replace(now) {
            self.interarrival = (7 * self.interarrival
                + now.saturating_duration_since(before).min(MAX_INTERARRIVAL))
                / 8;
        }
        self.unreported = self.unreported.saturating_add(1);
        self.probes_left = TAIL_PROBES;
    }

    pub(super) fn interarrival(&self) -> Duration {
        self.interarrival
    }

    pub(super) fn request_now(&mut self, now: Instant) {
        self.request_now.get_or_insert(now);
    }

    /// Sends nothing more until a packet arrives, and then an eACK at once.
    pub(super) fn wait_for_arrival(&mut self) {
        *self = Self::new(self.goal);
    }

    /// The proxy had nothing beyond our last packet when we probed at `time`.
    pub(super) fn on_tail_complete(&mut self, time: Instant) {
        if self.arrived.is_some_and(|arrived| arrived < time) {
            self.probes_left = 0;
        }
    }

    pub(super) fn sent_since(&self, time: Instant) -> bool {
        self.sent.is_some_and(|sent| sent >= time)
    }

    /// Records an eACK. Returns how many packets it newly covers, and whether the flow is idle.
    pub(super) fn on_sent(&mut self, now: Instant, path: &Path) -> (u32, bool) {
        let idle = self.idle_at(path).is_none_or(|at| at <= now);
        self.probes_left = self.probes_left.saturating_sub(idle.into());
        self.sent = Some(now);
        self.request_now = None;
        (std::mem::take(&mut self.unreported), idle)
    }

    /// The least time between urgent eACKs.
    pub(super) fn spacing(&self, path: &Path) -> Duration {
        (path.near_rtt() / 12).clamp(MIN_SPACING, MAX_SPACING)
    }

    /// `request` is when there is next something to ask for.
    pub(super) fn due(
        &self,
        request: Option<Instant>,
        is_waiting: bool,
        path: &Path,
    ) -> Option<Instant> {
        let urgent = earliest([self.request_now, request]);
        let Some(sent) = self.sent else {
            return earliest([urgent, self.arrived]);
        };
        let spaced = sent + self.spacing(path);
        let retry = sent + path.pto().min(LONG_PATH_RETRY + path.near_rtt() / 8);
        let retry = is_waiting.then_some(retry);
        earliest([
            urgent.map(|at| at.max(spaced)),
            retry,
            self.routine(sent, path),
        ])
    }

    fn routine(&self, sent: Instant, path: &Path) -> Option<Instant> {
        // Selective eACKs (Packrat, section 5.2.3): a thin stream sends none without a gap.
        if self.goal != Goal::Throughput {
            return None;
        }
        let freeing = match self.unreported {
            ROUTINE_PACKETS.. => self.arrived,
            FEW_PACKETS.. => Some(sent + (path.min_rtt() / 4).max(MIN_ROUTINE_INTERVAL)),
            _ => None,
        };
        let probe = match (self.idle_at(path), self.probes_left) {
            (_, 0) => None,
            (None, _) => Some(sent + FIRST_PROBE_INTERVAL.max(path.pto() / 2)),
            (idle, TAIL_PROBES) => idle,
            _ => Some(sent + path.pto()),
        };
        earliest([freeing, probe])
    }

    fn idle_at(&self, path: &Path) -> Option<Instant> {
        Some(self.arrived? + path.margin() + 4 * self.interarrival)
    }
}
