//! Measures what a listener would notice: delays and stalls.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::clock::Clock;
use crate::stats::{Percentiles, ReceiverStats};

/// The modelled player starts with this much in hand, stalls when a frame is later than that, and
/// then skips ahead (Packrat, section 6.2).
const PLAYER_BUFFER: Duration = Duration::from_millis(40);
/// Longer delays count as this, which bounds the histograms.
const LONGEST_MICROS: u64 = 60_000_000;
const SIGNIFICANT_DIGITS: u8 = 2;

#[derive(Debug)]
pub(super) struct StatsRecorder {
    /// All but the percentiles.
    pub counts: ReceiverStats,
    dejitter: Histogram<u64>,
    latency: Histogram<u64>,
    /// Time before this is counted already, or was before the stream began to play.
    accounted: Option<Instant>,
}

impl StatsRecorder {
    pub fn new() -> Self {
        let histogram = || {
            Histogram::new_with_max(LONGEST_MICROS, SIGNIFICANT_DIGITS)
                .expect("the bounds are valid")
        };
        Self {
            counts: ReceiverStats::default(),
            dejitter: histogram(),
            latency: histogram(),
            accounted: None,
        }
    }

    pub fn on_stream(&mut self, now: Instant) {
        self.counts.streams += 1;
        self.accounted = Some(now);
    }

    /// Records the playing of a frame of the sender's `time`.
    pub fn on_played(&mut self, now: Instant, arrived: Instant, time: Duration, clock: &Clock) {
        let lateness = clock.lateness(now, time);
        self.counts.played += 1;
        record(&mut self.dejitter, now.saturating_duration_since(arrived));
        record(&mut self.latency, lateness + clock.rtt() / 2);

        let overdue = lateness.saturating_sub(PLAYER_BUFFER);
        let uncounted = now.saturating_duration_since(self.accounted.unwrap_or(now));
        if !overdue.is_zero() {
            self.counts.stalls += u64::from(overdue <= uncounted);
            self.counts.stall_ms += overdue.min(uncounted).as_secs_f64() * 1e3;
            self.accounted = Some(now);
        }
    }

    pub fn stats(&self) -> ReceiverStats {
        ReceiverStats {
            dejitter_ms: percentiles(&self.dejitter),
            latency_ms: percentiles(&self.latency),
            ..self.counts
        }
    }
}

fn record(histogram: &mut Histogram<u64>, delay: Duration) {
    histogram.saturating_record(delay.as_micros().try_into().unwrap_or(u64::MAX));
}

fn percentiles(histogram: &Histogram<u64>) -> Percentiles {
    let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
    Percentiles {
        p50: at(0.5),
        p95: at(0.95),
        p99: at(0.99),
        max: at(1.0),
    }
}
