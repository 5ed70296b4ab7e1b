//! The near queue, as the delay above its floor.

use std::time::{Duration, Instant};

/// The floor is the least sample in one or two of these periods, so it follows a new route and the
/// drift between two clocks.
const FLOOR_PERIOD: Duration = Duration::from_secs(30);
/// CoDel's (RFC 8289, section 4.3).
const AQM_TARGET: Duration = Duration::from_millis(5);
/// A queue stands from this depth on. Hosts add about 1 ms.
pub(super) const MIN_STANDING: Duration = Duration::from_millis(3);
/// A delay is clearly more than another at this many times as much.
const CLEAR: f64 = 1.5;
/// Jitter raises the mean delay by up to this many mean steps between samples,
const MIN_JITTER_STEPS: u32 = 3;
/// or by up to this many where it keeps close packets in order.
const JITTER_STEPS: u32 = 16;
/// On a busy link such jitter holds most packets for nearly its longest time, which is this many
/// times its mean on an idle one.
const BUSY_JITTER: f64 = 2.0;

#[derive(Debug, Default)]
pub(super) struct Queue {
    floor: Option<Floor>,
    /// Newest first. Their least is the depth, which leaves out the jitter of single packets.
    recent: [Duration; 3],
    /// The mean step between samples.
    jitter: Duration,
    deepest: Duration,
    /// The least mean delay of a round trip.
    calmest: Option<Duration>,
    /// The calmest round trip may have been an idle one.
    has_idle_rounds: bool,
    above_since: Option<Instant>,
    /// The depth to assume at the next sample, after a restart.
    carried: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Floor {
    since: Instant,
    current: Duration,
    previous: Duration,
}

impl Queue {
    /// Says whether the floor has moved up, so that earlier depths no longer compare.
    pub(super) fn on_sample(&mut self, now: Instant, delay: Duration) -> bool {
        let floor = self.floor.get_or_insert_with(|| {
            self.recent.fill(delay);
            let least = delay.saturating_sub(self.carried);
            Floor {
                since: now,
                current: least,
                previous: least,
            }
        });
        let before = floor.least();
        if now >= floor.since + FLOOR_PERIOD {
            *floor = Floor {
                since: now,
                current: delay,
                previous: floor.current,
            };
        }
        floor.current = floor.current.min(delay);
        let has_risen = floor.least() > before;
        self.jitter = (15 * self.jitter + delay.abs_diff(self.recent[0])) / 16;
        self.recent = [delay, self.recent[0], self.recent[1]];
        self.deepest = self.deepest.max(self.depth());
        let is_above = self.latest() > self.aqm_target();
        self.above_since = is_above.then(|| self.above_since.unwrap_or(now));
        has_risen
    }

    /// Keeps the present depth, and finds the floor again from the next sample.
    pub(super) fn restart(&mut self) {
        if self.floor.is_some() {
            self.carried = self.depth();
        }
        (self.floor, self.calmest) = (None, None);
    }

    /// Takes a rise in every delay for a longer route.
    pub(super) fn raise_floor(&mut self, rise: Duration) {
        if let Some(floor) = &mut self.floor {
            let least = floor.least() + rise;
            (floor.current, floor.previous) = (least, least);
            self.calmest = self.calmest.map(|calmest| calmest + rise);
        }
    }

    /// The newest sample above the floor.
    pub(super) fn latest(&self) -> Duration {
        self.above_floor(self.recent[0])
    }

    pub(super) fn depth(&self) -> Duration {
        self.above_floor(self.recent.into_iter().min().unwrap_or_default())
    }

    /// The depth if it is clear of the jitter, and otherwise zero.
    pub(super) fn standing(&self) -> Duration {
        let depth = self.depth();
        if depth >= MIN_STANDING.max(2 * self.jitter) {
            depth
        } else {
            Duration::ZERO
        }
    }

    /// The depth from which an AQM drops, as jitter lets it be seen.
    pub(super) fn aqm_target(&self) -> Duration {
        AQM_TARGET + 2 * self.jitter
    }

    /// How long the queue has been above that.
    pub(super) fn stood_for(&self, now: Instant) -> Duration {
        self.above_since
            .map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    /// Whether a mean depth is more than jitter, which raises a mean more than it does a least.
    pub(super) fn is_clearly_queued(&self, level: Duration) -> bool {
        level >= MIN_STANDING + MIN_JITTER_STEPS * self.jitter
    }

    /// Notes the mean depth of a round trip that has samples enough to show the jitter.
    pub(super) fn on_level(&mut self, level: Duration) {
        if let Some(floor) = self.floor {
            let delay = floor.least() + level;
            self.calmest = Some(self.calmest.map_or(delay, |calmest| calmest.min(delay)));
        }
    }

    pub(super) fn expect_idle_rounds(&mut self, has_idle_rounds: bool) {
        self.has_idle_rounds = has_idle_rounds;
    }

    /// The depth from which a queue shows in round-trip times. Jitter raises the mean of every
    /// round trip, where a queue leaves some alone, and it makes large steps between samples, where
    /// a queue makes small ones. The lesser of the two measures holds, but one calm round trip
    /// does not make a queue of a radio's large steps.
    pub(super) fn visible_depth(&self) -> Duration {
        let by_steps = JITTER_STEPS * self.jitter;
        let margin = CLEAR
            * if self.has_idle_rounds {
                BUSY_JITTER
            } else {
                1.0
            };
        let by_level = (self.calmest).map(|delay| self.above_floor(delay).mul_f64(margin));
        let least = MIN_JITTER_STEPS * self.jitter;
        MIN_STANDING + by_level.map_or(by_steps, |by_level| by_level.clamp(least, by_steps))
    }

    /// Whether `depth` is clearly a queue.
    pub(super) fn is_clear(&self, depth: Duration) -> bool {
        depth > self.visible_depth().mul_f64(CLEAR)
    }

    pub(super) fn deepest(&self) -> Duration {
        self.deepest
    }

    pub(super) fn jitter(&self) -> Duration {
        self.jitter
    }

    fn above_floor(&self, delay: Duration) -> Duration {
        (self.floor).map_or(self.carried, |floor| delay.saturating_sub(floor.least()))
    }
}

impl Floor {
    fn least(self) -> Duration {
        self.current.min(self.previous)
    }
}
