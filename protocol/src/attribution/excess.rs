//! Finds a rise in loss over the link's own, by a cumulative sum of log-likelihood ratios (CUSUM).
//!
//! It counts runs of loss, so that a burst weighs as one event. Its threshold follows from the cost
//! of a false alarm: a loss-based sender with a window of W packets regains one cut in about W² / 4
//! packets, so false alarms have to be rarer than that.

use std::time::{Duration, Instant};

/// The runs that congestion adds to a round trip, unless doubling the link's is more.
const ADDED_RUNS: f64 = 3.0;
/// Packets between false alarms, in windows squared, while the bottleneck is saturated. A cut then
/// costs little, and a missed one costs a neighbour.
const SATURATED_SPACING: f64 = 1.0;
/// The same with no sign of a bottleneck.
const UNSATURATED_SPACING: f64 = 30.0;
/// Two cuts halve the sender's rate.
const CUTS_TO_YIELD: u32 = 2;
/// Alarms up to this many round trips apart have one cause.
const STREAK_ROUNDS: u32 = 6;

#[derive(Debug, Default)]
pub(super) struct Excess {
    sum: f64,
    /// As a share of the threshold.
    progress: f64,
    /// Since the sum left zero.
    runs: f64,
    packets: f64,
    streak: Option<Streak>,
}

/// Alarms in close succession.
#[derive(Clone, Copy, Debug)]
struct Streak {
    alarms: u32,
    last: Instant,
    /// Runs a packet at the first.
    first_rate: f64,
}

/// The two rates of runs that are compared, and the evidence that it takes to choose the higher.
#[derive(Clone, Copy, Debug)]
pub(super) struct Test {
    added: f64,
    weight: f64,
    threshold: f64,
}

impl Test {
    /// `usual` is the link's runs a packet.
    pub(super) fn new(usual: f64, window: f64, is_saturated: bool) -> Self {
        let added = usual.max(ADDED_RUNS / window);
        let weight = (added / usual).ln_1p();
        let spacing = if is_saturated {
            SATURATED_SPACING
        } else {
            UNSATURATED_SPACING
        };
        // False alarms are about e^threshold / divergence packets apart.
        let divergence = added - usual * weight;
        Self {
            added,
            weight,
            threshold: (spacing * window * window * divergence).ln_1p(),
        }
    }
}

impl Excess {
    pub(super) fn on_packets(&mut self, packets: u64, test: Test) {
        self.packets += packets as f64;
        self.add(-test.added * packets as f64, test);
        if self.sum <= 0.0 {
            self.restart();
        }
    }

    /// Says whether the loss is now an excess.
    pub(super) fn on_runs(&mut self, runs: f64, test: Test) -> bool {
        self.runs += runs;
        self.packets += runs;
        self.add(runs * (test.weight - test.added), test);
        self.progress >= 1.0
    }

    /// Whether the recent losses are plainly the link's.
    pub(super) fn is_quiet(&self) -> bool {
        self.progress < 0.5
    }

    /// Counts an alarm. Returns false if the cuts that earlier ones caused have not halved the loss.
    pub(super) fn has_yielded_to_cuts(&mut self, now: Instant, rtt: Duration) -> bool {
        let rate = self.runs / self.packets;
        self.streak
            .take_if(|streak| now > streak.last + STREAK_ROUNDS * rtt);
        let streak = self.streak.get_or_insert(Streak {
            alarms: 0,
            last: now,
            first_rate: rate,
        });
        (streak.alarms, streak.last) = (streak.alarms + 1, now);
        streak.alarms <= CUTS_TO_YIELD || rate < streak.first_rate / 2.0
    }

    pub(super) fn restart(&mut self) {
        *self = Self {
            streak: self.streak,
            ..Self::default()
        };
    }

    fn add(&mut self, evidence: f64, test: Test) {
        self.sum += evidence;
        self.progress = self.sum / test.threshold;
    }
}
