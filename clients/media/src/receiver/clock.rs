//! The round trip to the sender, and its clock in terms of ours, both from Hellos and Welcomes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Samples kept. At one Hello in 2 s, clocks drift less than a millisecond over them.
const SAMPLES: usize = 8;
/// What two busy hosts may add to a round trip.
const SLACK: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(super) struct Clock(VecDeque<Sample>);

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub rtt: Duration,
    pub arrived: Instant,
    /// The sender's time in the Welcome.
    pub time: Duration,
}

impl Clock {
    pub fn new(sample: Sample) -> Self {
        Self([sample].into())
    }

    pub fn add(&mut self, sample: Sample) {
        self.0.truncate(SAMPLES - 1);
        self.0.push_front(sample);
    }

    /// The shortest recent round trip.
    pub fn rtt(&self) -> Duration {
        self.best().rtt
    }

    /// After this long, a request or its answer is lost. The median is not moved by a Welcome that
    /// a proxy had to repair.
    pub fn timeout(&self) -> Duration {
        let mut rtts: Vec<_> = self.0.iter().map(|sample| sample.rtt).collect();
        rtts.sort_unstable();
        let median = rtts[(rtts.len() - 1) / 2];
        median + (median - self.rtt()) + SLACK
    }

    /// How long ago a frame of the sender's `time` could have arrived at the earliest.
    pub fn lateness(&self, now: Instant, time: Duration) -> Duration {
        let best = self.best();
        (best.time + now.saturating_duration_since(best.arrived)).saturating_sub(time)
    }

    fn best(&self) -> &Sample {
        let best = self.0.iter().min_by_key(|sample| sample.rtt);
        best.expect("a clock starts with a sample")
    }
}
