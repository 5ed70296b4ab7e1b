//! Paces the acknowledgment of the packets that arrived behind a held gap.
//!
//! One acknowledgment for all of them would make an unpaced sender send as many in one burst, which
//! could overflow the bottleneck queue (RFC 9002, section 7.7).

use std::time::{Duration, Instant};

/// Packets released at once. It is under the initial window, a burst that any path must absorb.
const STEP: u64 = 6;
/// Each step gives the sender a stale round-trip time, and eight in a row end its slow start
/// (RFC 9406, section 4.2).
const FEW_STEPS: u64 = 4;
/// The timer granularity of a host. Shorter steps would merge.
const MIN_STEP_TIME: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub(super) enum Pace {
    /// For the long holds of retransmission: small steps at twice the arrival rate, as in slow
    /// start.
    SmallSteps,
    /// For holds that are mostly short: the same in at most `FEW_STEPS`.
    FewSteps,
    /// For a bottleneck that any burst overflows: pairs, little faster than they arrived.
    Smooth,
}

#[derive(Debug, Default)]
pub(super) struct AckPacer(Option<Backlog>);

/// The packets that may not be acknowledged yet, taken to have arrived evenly.
#[derive(Debug)]
struct Backlog {
    first: Mark,
    end: Mark,
    /// The gap at which releasing has to stop, or else the end.
    goal: u64,
    steps: u64,
    next_step: Instant,
}

#[derive(Clone, Copy, Debug)]
struct Mark {
    number: u64,
    arrived: Instant,
}

impl AckPacer {
    /// No packet from this number on may be acknowledged.
    pub(super) fn ceiling(&self) -> Option<u64> {
        Some(self.0.as_ref()?.first.number)
    }

    pub(super) fn due(&self) -> Option<Instant> {
        let backlog = self.0.as_ref()?;
        backlog.is_behind().then_some(backlog.next_step)
    }

    /// Moves toward the first gap still `awaited`, or else past all packets before `end`.
    pub(super) fn advance(&mut self, now: Instant, awaited: Option<u64>, end: u64, pace: Pace) {
        let mark = |number| Mark {
            number,
            arrived: now,
        };
        let backlog = match (&mut self.0, awaited) {
            (Some(backlog), _) => backlog,
            (None, None) => return,
            (slot, Some(goal)) => slot.insert(Backlog {
                first: mark(goal),
                end: mark(end),
                goal,
                steps: 0,
                next_step: now,
            }),
        };
        if end > backlog.end.number {
            backlog.end = mark(end);
        }
        backlog.goal = awaited.unwrap_or(end);
        if backlog.is_behind() && backlog.next_step <= now {
            backlog.step(now, pace);
        }
        if awaited.is_none() && !backlog.is_behind() {
            self.0 = None;
        }
    }
}

impl Backlog {
    fn is_behind(&self) -> bool {
        self.first.number < self.goal
    }

    fn step(&mut self, now: Instant, pace: Pace) {
        let backlog = self.goal - self.first.number;
        let (least, speedup) = match pace {
            Pace::SmallSteps => (STEP, 2.0),
            Pace::FewSteps => {
                let steps_left = FEW_STEPS.saturating_sub(self.steps).max(1);
                (STEP.max(backlog.div_ceil(steps_left)), 2.0)
            }
            Pace::Smooth => (2, 1.25),
        };
        self.steps += 1;
        let (first, end) = (self.first, self.end);
        let packets = (end.number - first.number) as f64;
        let span = end.arrived.saturating_duration_since(first.arrived);
        let fastest = packets * speedup * MIN_STEP_TIME.div_duration_f64(span);
        let step = (fastest as u64).max(least).min(backlog);
        let took = span.mul_f64(step as f64 / packets);
        self.first.number += step;
        self.first.arrived += took;
        self.next_step = now + took.div_f64(speedup);
    }
}
