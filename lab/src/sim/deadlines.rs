//! Finds the earliest of thousands of deadlines.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// How soon a timer that is already due fires. Without this step, a timer that stays due would stop
/// virtual time.
const TIMER_GRANULARITY: Duration = Duration::from_micros(1);

/// At most one deadline for each key. Among equal deadlines, the least key is first.
pub(super) struct Deadlines<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K: Copy + Ord> Deadlines<K> {
    pub(super) fn new() -> Self {
        Self {
            by_key: BTreeMap::new(),
            by_time: BTreeSet::new(),
        }
    }

    pub(super) fn set(&mut self, key: K, deadline: Option<Instant>) {
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key));
        }
        if let Some(new) = deadline {
            self.by_key.insert(key, new);
            self.by_time.insert((new, key));
        }
    }

    pub(super) fn first(&self) -> Option<(Instant, K)> {
        self.by_time.first().copied()
    }
}

/// When a timer that is set at `now` for `deadline` fires.
pub(super) fn firing_time(now: Instant, deadline: Instant) -> Instant {
    if deadline > now {
        deadline
    } else {
        now + TIMER_GRANULARITY
    }
}
