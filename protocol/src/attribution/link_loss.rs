//! Estimates what the near link loses by itself.
//!
//! The last rounds' losses count only on trial, and are discarded if congestion is then found.
//! Otherwise each hidden drop would raise the estimate, and so help to hide the next.

/// The estimate covers about this many packets, or `MEMORY_WINDOWS` if that is more.
const MEMORY: f64 = 4000.0;
const MEMORY_WINDOWS: f64 = 30.0;
/// Congestion is found within this many rounds of its first drop.
const TRIAL_ROUNDS: usize = 4;
/// Before any packet, the link is taken to lose one run in this many.
const PRIOR_PACKETS: f64 = 30.0;
/// Fewer packets than this are no evidence of a clean link.
const MIN_SAMPLE: f64 = 200.0;
/// Fewer runs than this, or than `NEGLIGIBLE` a packet, are no evidence of a lossy one.
const MIN_RUNS: f64 = 1.5;
const NEGLIGIBLE: f64 = 0.0005;
/// A run this many times the mean length comes once in twenty, and counts as one more.
const LONG_RUN: f64 = 3.0;
/// Loss above this share of about `HEAVY_MEMORY` packets is more than a usable link's.
const HEAVY: f64 = 0.3;
const HEAVY_MEMORY: f64 = 400.0;

#[derive(Debug, Default)]
pub(super) struct LinkLoss {
    settled: Counts,
    /// Newest first.
    on_trial: [Counts; TRIAL_ROUNDS],
    reverse: Tally,
    /// Everything, over a short time.
    lately: Tally,
    packets_ever: f64,
}

/// What a link loses by itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LossEstimate {
    /// The share of packets.
    pub(crate) share: f64,
    /// Runs of loss a packet. It is above zero even for a link that has lost nothing yet.
    pub(crate) runs: f64,
    /// The mean length of a run.
    pub(crate) burst: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    all: Tally,
    /// While the bottleneck had room, so the link's for certain.
    unsaturated: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    packets: f64,
    lost: f64,
    runs: f64,
}

impl LinkLoss {
    pub(super) fn on_delivered(&mut self, packets: u64, is_saturated: bool) {
        self.count(Tally::new(packets, 0, 0.0), is_saturated);
    }

    pub(super) fn on_lost(&mut self, packets: u64, runs: f64, is_saturated: bool) {
        self.count(Tally::new(0, packets, runs), is_saturated);
    }

    pub(super) fn on_reverse(&mut self, delivered: u64, lost: u64) {
        let runs = f64::from(u8::from(lost > 0));
        self.reverse = (self.reverse + Tally::new(delivered, lost, runs)).within(MEMORY);
    }

    /// Accepts the oldest round on trial.
    pub(super) fn end_round(&mut self, window: f64) {
        self.on_trial.rotate_right(1);
        let counts = self.settled + std::mem::take(&mut self.on_trial[0]);
        let memory = MEMORY.max(MEMORY_WINDOWS * window);
        self.settled = Counts {
            all: counts.all.within(memory),
            unsaturated: counts.unsaturated.within(memory),
        };
    }

    /// The rounds on trial were congested.
    pub(super) fn discard_recent(&mut self) {
        self.on_trial = Default::default();
        self.lately = Tally::default();
    }

    /// The link has changed, and the rounds on trial show how.
    pub(super) fn keep_only_recent(&mut self) {
        self.settled = Counts::default();
        let all = self.total().all;
        self.on_trial = Default::default();
        self.settled = Counts {
            all,
            unsaturated: all,
        };
    }

    pub(super) fn estimate(&self) -> LossEstimate {
        let all = self.total().all;
        LossEstimate {
            share: all.lost / all.packets.max(PRIOR_PACKETS),
            runs: (all.runs + 1.0) / (all.packets + PRIOR_PACKETS),
            burst: (all.lost + 1.0) / (all.runs + 1.0),
        }
    }

    /// Whether packets were lost that the bottleneck cannot have dropped.
    pub(super) fn is_proven(&self) -> bool {
        let certain = self.total().unsaturated + self.reverse;
        certain.runs >= MIN_RUNS.max(NEGLIGIBLE * certain.packets)
    }

    pub(super) fn is_unknown(&self) -> bool {
        self.packets_ever < MIN_SAMPLE
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.lately.lost > HEAVY * self.lately.packets.max(HEAVY_MEMORY / 2.0)
    }

    fn count(&mut self, tally: Tally, is_saturated: bool) {
        self.packets_ever += tally.packets;
        self.lately = (self.lately + tally).within(HEAVY_MEMORY);
        let round = &mut self.on_trial[0];
        round.all = round.all + tally;
        if !is_saturated {
            round.unsaturated = round.unsaturated + tally;
        }
    }

    fn total(&self) -> Counts {
        (self.on_trial.iter()).fold(self.settled, |sum, &round| sum + round)
    }
}

impl LossEstimate {
    /// How many of the link's runs it takes to explain so many packets lost in a row.
    pub(super) fn runs_in(&self, packets: u64) -> f64 {
        (packets as f64 / (LONG_RUN * self.burst)).ceil().max(1.0)
    }
}

impl Tally {
    fn new(delivered: u64, lost: u64, runs: f64) -> Self {
        Self {
            packets: delivered as f64 + lost as f64,
            lost: lost as f64,
            runs,
        }
    }

    /// Fades it to at most `memory` packets.
    fn within(self, memory: f64) -> Self {
        let fade = memory / self.packets.max(memory);
        Self {
            packets: self.packets * fade,
            lost: self.lost * fade,
            runs: self.runs * fade,
        }
    }
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            lost: self.lost + other.lost,
            runs: self.runs + other.runs,
        }
    }
}

impl std::ops::Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            all: self.all + other.all,
            unsaturated: self.unsaturated + other.unsaturated,
        }
    }
}
