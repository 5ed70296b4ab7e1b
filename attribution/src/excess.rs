//! Finds a rise in loss over the link's own, by a cumulative sum of log-likelihood ratios (CUSUM).
//!
//! It counts runs of loss, so that a burst weighs as one event. Its threshold follows from the cost
//! of a false alarm: a loss-based sender with a window of W packets regains one cut in about W² / 4
//! packets, so false alarms are spaced in multiples of W².

use std::time::{Duration, Instant};

/// The runs that congestion adds to a round trip,
const ADDED_RUNS: f64 = 3.0;
/// or this share of the link's own runs if that is more, up to `MOST_ADDED` a packet.
const ADDED_SHARE: f64 = 0.7;
const MOST_ADDED: f64 = 0.04;
/// The share that an AQM adds.
const GRADUAL_SHARE: f64 = 0.4;
/// Alarms up to this many round trips apart have one cause.
const STREAK_ROUNDS: u32 = 6;
/// The cause is not the sender once it outlasts this many cuts, and the window is down to
/// `STREAK_WINDOW` of what it was.
const STREAK_CUTS: u32 = 3;
const STREAK_WINDOW: f64 = 0.4;

#[derive(Debug, Default)]
pub(super) struct Excess {
    sum: f64,
    /// The sum as a share of the threshold.
    progress: f64,
    /// The deepest queue that a loss has met since the sum left zero.
    deepest: Duration,
}

/// Alarms in close succession.
#[derive(Debug, Default)]
pub(super) struct Streak {
    alarms: u32,
    last: Option<Instant>,
    window: f64,
    largest_window: f64,
}

/// The two rates of runs that are compared, and the evidence that it takes to choose the higher.
#[derive(Clone, Copy, Debug)]
pub(super) struct Test {
    added: f64,
    weight: f64,
    threshold: f64,
}

/// How much a false alarm is to be avoided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caution {
    Full,
    /// A cut would leave the link full.
    CheapCut,
    /// Drops are expected, and a missed one costs a neighbour.
    DropsExpected,
}

impl Caution {
    /// Packets between false alarms, in windows squared.
    fn spacing(self) -> f64 {
        match self {
            Self::Full => 30.0,
            Self::CheapCut => 1.5,
            Self::DropsExpected => 0.3,
        }
    }
}

impl Test {
    /// For an overflow. `usual` is the link's runs a packet.
    pub(super) fn sudden(usual: f64, window: f64, caution: Caution) -> Self {
        let added = (ADDED_SHARE * usual)
            .min(MOST_ADDED)
            .max(ADDED_RUNS / window);
        Self::new(usual, added, caution.spacing() * window * window)
    }

    /// For the few drops of an AQM, which take many round trips to show.
    pub(super) fn gradual(usual: f64, window: f64) -> Self {
        Self::new(
            usual,
            GRADUAL_SHARE * usual,
            Caution::Full.spacing() * window * window,
        )
    }

    /// `spacing` is the packets between false alarms.
    fn new(usual: f64, added: f64, spacing: f64) -> Self {
        let weight = (added / usual).ln_1p();
        // False alarms are about e^threshold / divergence packets apart.
        let divergence = added - usual * weight;
        Self {
            added,
            weight,
            threshold: (spacing * divergence).ln_1p(),
        }
    }
}

impl Excess {
    pub(super) fn on_delivered(&mut self, packets: u64, test: Test) {
        self.add(-test.added * packets as f64, test);
    }

    /// Counts runs that met a queue of `depth`, and says whether the loss is now an excess.
    pub(super) fn on_lost(&mut self, runs: f64, depth: Duration, test: Test) -> bool {
        self.deepest = self.deepest.max(depth);
        self.add(runs * (test.weight - test.added), test);
        self.progress >= 1.0
    }

    /// Whether the recent losses are plainly the link's.
    pub(super) fn is_quiet(&self) -> bool {
        self.progress < 0.5
    }

    pub(super) fn deepest(&self) -> Duration {
        self.deepest
    }

    fn add(&mut self, evidence: f64, test: Test) {
        self.sum += evidence;
        self.progress = self.sum / test.threshold;
        if self.sum <= 0.0 {
            *self = Self::default();
        }
    }
}

impl Streak {
    pub(super) fn on_alarm(&mut self, now: Instant, window: f64, rtt: Duration) {
        if self
            .last
            .is_some_and(|last| now > last + STREAK_ROUNDS * rtt)
        {
            *self = Self::default();
        }
        (self.alarms, self.last) = (self.alarms.saturating_add(1), Some(now));
        (self.window, self.largest_window) = (window, self.largest_window.max(window));
    }

    pub(super) fn is_long(&self) -> bool {
        self.alarms > STREAK_CUTS
    }

    pub(super) fn has_slowed(&self) -> bool {
        self.window <= STREAK_WINDOW * self.largest_window
    }
}
