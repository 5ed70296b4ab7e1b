//! When to tell receivers that no frame follows, so that they notice a lost last one.

use std::time::{Duration, Instant};

/// The first mark follows this much silence, which is longer than audio or video leave between
/// frames. Each later one waits as long again.
const SPACING: Duration = Duration::from_millis(50);
/// At 10% loss, one pause in a million goes unmarked.
const MARKS: u32 = 6;
/// A receiver may ask for the last frames this long after the end or after its last request.
const LINGER: Duration = Duration::from_secs(1);
/// Requests do not keep a sender for longer than this.
const LONGEST_LINGER: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TailTimer {
    /// When the next mark is due, and how many are left.
    marks: Option<(Instant, u32)>,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Open,
    Lingering {
        since: Instant,
        until: Instant,
    },
    Finished,
}

impl TailTimer {
    pub fn on_frame(&mut self, now: Instant) {
        self.marks = Some((now + SPACING, MARKS));
    }

    pub fn on_nack(&mut self, now: Instant) {
        if let Phase::Lingering { since, until } = &mut self.phase {
            *until = (now + LINGER).min(*since + LONGEST_LINGER);
        }
    }

    /// A stream that `has_begun` has an end to announce.
    pub fn end(&mut self, now: Instant, has_begun: bool) {
        if !has_begun {
            self.phase = Phase::Finished;
        } else if self.phase == Phase::Open {
            self.marks = Some((now, MARKS));
            self.phase = Phase::Lingering {
                since: now,
                until: now + LINGER,
            };
        }
    }

    pub fn has_ended(&self) -> bool {
        self.phase != Phase::Open
    }

    pub fn is_finished(&self) -> bool {
        self.phase == Phase::Finished
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let finish = match self.phase {
            Phase::Lingering { until, .. } => Some(until),
            Phase::Open | Phase::Finished => None,
        };
        self.marks.map(|(at, _)| at).into_iter().chain(finish).min()
    }

    /// Says whether a mark is due.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        if matches!(self.phase, Phase::Lingering { until, .. } if until <= now) {
            self.phase = Phase::Finished;
        }
        let due = self.marks.take_if(|(at, _)| *at <= now);
        if let Some((_, left @ 2..)) = due {
            self.marks = Some((now + SPACING, left - 1));
        }
        due.is_some()
    }
}
