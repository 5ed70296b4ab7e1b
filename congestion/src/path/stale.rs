//! Keeps a pause out of the round-trip time.
//!
//! Packets that waited while a host slept, or in the queue of a link that was down, are acknowledged
//! in the end. One such sample of minutes would slow the pacer and the timers for as long again.

use std::time::{Duration, Instant};

/// A sample is suspect when it exceeds both this, and the smoothed round trip times the factor.
const MIN_SUSPECT: Duration = Duration::from_secs(2);
const SUSPECT_FACTOR: u32 = 4;

/// Filters the samples of one round-trip estimator.
#[derive(Clone, Copy, Debug, Default)]
pub struct StaleSamples {
    first_suspect: Option<Instant>,
}

impl StaleSamples {
    /// Whether to use `sample`. A path that really has become so slow shows it again, with a packet
    /// sent after the first suspect sample came.
    pub fn accepts(&mut self, now: Instant, sample: Duration, smoothed: Duration) -> bool {
        let is_plausible = sample <= MIN_SUSPECT.max(SUSPECT_FACTOR * smoothed);
        let is_accepted = is_plausible || now >= *self.first_suspect.get_or_insert(now) + sample;
        if is_accepted {
            self.first_suspect = None;
        }
        is_accepted
    }
}
