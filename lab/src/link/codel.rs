//! CoDel (RFC 8289): drops from the head of a queue whose delay has stayed above a target.

use std::time::{Duration, Instant};

use sidekick_units::Bytes;

use crate::ip::FULL_PACKET;

/// The standing delay that is tolerated (section 4.3).
const TARGET: Duration = Duration::from_millis(5);
/// How long the delay must stay above the target before the first drop (section 4.2).
const INTERVAL: Duration = Duration::from_millis(100);
/// Dropping that resumes within this many intervals starts near its last rate (section 5.5).
const RESUME_INTERVALS: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Codel {
    /// When the delay will have been above the target for an interval.
    first_above_time: Option<Instant>,
    drop_next: Option<Instant>,
    count: u32,
    last_count: u32,
    state: State,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Passing,
    /// The first drop has just happened, and the packet behind it passes whatever its delay.
    Entering,
    Dropping,
    /// A later drop has just happened, and the next is scheduled only if the delay is still high.
    Dropped,
}

impl Codel {
    /// Judges the packet at the head, which has waited for `sojourn` and leaves `backlog` behind.
    /// After a drop, the next packet must be judged at the same `now`.
    pub(super) fn drops(&mut self, now: Instant, sojourn: Duration, backlog: Bytes) -> bool {
        let ok_to_drop = self.has_stayed_above_target(now, sojourn, backlog);
        self.state = match (self.state, ok_to_drop) {
            (State::Entering, _) => State::Dropping,
            (_, false) => State::Passing,
            (State::Passing, true) => self.enter(now),
            (State::Dropping, true) => self.drop_if_due(now),
            (State::Dropped, true) => {
                self.drop_next = self.drop_next.map(|last| self.control_law(last));
                self.drop_if_due(now)
            }
        };
        matches!(self.state, State::Entering | State::Dropped)
    }

    /// The link found the queue empty.
    pub(super) fn on_empty(&mut self) {
        (self.first_above_time, self.state) = (None, State::Passing);
    }

    fn has_stayed_above_target(&mut self, now: Instant, sojourn: Duration, backlog: Bytes) -> bool {
        if sojourn < TARGET || backlog <= FULL_PACKET {
            self.first_above_time = None;
            return false;
        }
        now >= *self.first_above_time.get_or_insert(now + INTERVAL)
    }

    fn enter(&mut self, now: Instant) -> State {
        let is_recent = self
            .drop_next
            .is_some_and(|last| now < last + RESUME_INTERVALS * INTERVAL);
        let delta = self.count - self.last_count;
        self.count = if is_recent { delta.max(1) } else { 1 };
        self.last_count = self.count;
        self.drop_next = Some(self.control_law(now));
        State::Entering
    }

    fn drop_if_due(&mut self, now: Instant) -> State {
        if self.drop_next.is_some_and(|next| now < next) {
            return State::Dropping;
        }
        self.count = self.count.saturating_add(1);
        State::Dropped
    }

    fn control_law(&self, from: Instant) -> Instant {
        from + INTERVAL.div_f64(f64::from(self.count).sqrt())
    }
}
