//! Estimates what the near link loses by itself.
//!
//! A hidden drop must not raise the estimate, or it would help to hide the next. So the last rounds
//! count only on trial, and are discarded if congestion is found. And the estimate is bounded by
//! two losses that the bottleneck cannot cause: while it has room, and in the other direction.

use std::ops::Add;

/// The estimate covers about this many packets, or `MEMORY_WINDOWS` if that is more.
const MEMORY: f64 = 4000.0;
const MEMORY_WINDOWS: f64 = 30.0;
/// A sudden change shows over this many.
const SHORT_MEMORY: f64 = 400.0;
/// Congestion is found within this many rounds of its first drop.
const TRIAL_ROUNDS: usize = 4;
/// Before any packet, the link is taken to lose one run in this many.
const PRIOR_PACKETS: f64 = 10.0;
/// With no loss in this many packets, a link is likely to be clean.
const FIRST_SAMPLE: f64 = 200.0;
/// It takes this many, in both directions together, to call it so; and twice as many if a loaded
/// bottleneck may have caused some loss.
const FULL_SAMPLE: f64 = 400.0;
/// A link that loses fewer runs a packet than this counts as clean.
const NEGLIGIBLE: f64 = 0.0005;
/// A run this many times the mean length comes once in twenty, and counts as one more.
const LONG_RUN: f64 = 3.0;
/// While the bottleneck has room, the mean length is taken as at least this, since a rare burst
/// comes before any estimate of it.
const LEAST_BURST: f64 = 3.0;
/// The odd drop that passes for the link's does not add up to this many runs.
const CERTAIN_RUNS: f64 = 10.0;
/// The two directions of a link lose within this factor of each other.
const ASYMMETRY: f64 = 3.0;
/// The other direction carries at least one packet for this many, if it is counted at all.
const PACKETS_PER_REVERSE: f64 = 10.0;
/// Loss above this share is more than a usable link's.
const HEAVY: f64 = 0.3;

#[derive(Debug, Default)]
pub(super) struct LinkLoss {
    settled: Counts,
    /// Newest first.
    on_trial: [Counts; TRIAL_ROUNDS],
    lately: Tally,
    reverse: Tally,
    reverse_lately: Tally,
    packets: f64,
    /// Slowing down did not reduce the loss, so the two bounds do not hold on this link for now.
    is_unbounded: bool,
}

/// What a link loses by itself.
#[derive(Clone, Copy, Debug)]
pub struct LossEstimate {
    /// Whether it loses anything.
    pub state: LinkState,
    /// The share of packets.
    pub share: f64,
    /// Runs of loss a packet. It is above zero even for a link that has lost nothing yet.
    pub runs: f64,
    /// The mean length of a run.
    pub burst: f64,
    /// The packets counted since the start.
    pub packets: f64,
}

/// Whether a link loses packets by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// Too few packets have passed to tell.
    Unknown,
    /// It has lost nothing so far.
    LikelyClean,
    /// It has lost next to nothing of a large sample.
    Clean,
    /// It has lost packets that the bottleneck cannot have dropped.
    Lossy,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    all: Tally,
    /// While the bottleneck had room.
    unloaded: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    packets: f64,
    lost: f64,
    runs: f64,
}

impl LinkLoss {
    pub(super) fn on_delivered(&mut self, packets: u64, is_loaded: bool) {
        self.count(Tally::new(packets, 0, 0.0), is_loaded);
    }

    pub(super) fn on_lost(&mut self, packets: u64, runs: f64, is_loaded: bool) {
        self.count(Tally::new(0, packets, runs), is_loaded);
    }

    pub(super) fn on_reverse(&mut self, delivered: u64, lost: u64) {
        let tally = Tally::new(delivered, lost, u8::from(lost > 0).into());
        self.reverse = (self.reverse + tally).within(MEMORY);
        self.reverse_lately = (self.reverse_lately + tally).within(SHORT_MEMORY);
    }

    /// Accepts the oldest round on trial.
    pub(super) fn end_round(&mut self, window: f64) {
        self.on_trial.rotate_right(1);
        let counts = self.settled + std::mem::take(&mut self.on_trial[0]);
        let memory = MEMORY.max(MEMORY_WINDOWS * window);
        self.settled = Counts {
            all: counts.all.within(memory),
            unloaded: counts.unloaded.within(memory),
        };
        let all = self.settled.all;
        self.is_unbounded &= all.most_share() > self.reverse.most_share();
    }

    /// The rounds on trial were congested. If a queue showed that, what was lost before it stood
    /// still counts, and the bounds hold.
    pub(super) fn discard_recent(&mut self, has_queue: bool) {
        if has_queue {
            self.settled.unloaded = self.total().unloaded;
            self.is_unbounded = false;
        }
        self.on_trial = Default::default();
        self.lately = Tally::default();
    }

    /// The link has changed, and the rounds on trial show how.
    pub(super) fn accept_recent(&mut self) {
        self.settled = Counts::default();
        self.settled = self.total();
        self.on_trial = Default::default();
        self.is_unbounded = true;
    }

    /// A bottleneck that `hides` may drop while it seems to have room.
    pub(super) fn estimate(&self, hides: bool) -> LossEstimate {
        let Counts { all, unloaded } = self.total();
        let burst = (all.lost + 1.0) / (all.runs + 1.0);
        let by_reverse = self.reverse.most_share();
        let (most, unloaded) = match (self.is_unbounded, hides) {
            (true, _) => (1.0, unloaded),
            (false, true) => (by_reverse, Tally::default()),
            (false, false) => (by_reverse.max(unloaded.most_share()), unloaded),
        };
        // A fade shows in both directions at once.
        let least = (self.reverse_lately.least_share()).min(self.lately.share());
        let bounded = |share: f64| share.min(most).max(least);
        LossEstimate {
            state: self.state(all, unloaded),
            share: bounded(all.share()),
            runs: bounded((all.lost + 1.0) / (all.packets + PRIOR_PACKETS)) / burst,
            burst,
            packets: self.packets,
        }
    }

    /// By what was lost while the bottleneck had room, alone.
    pub(super) fn without_load(&self) -> LossEstimate {
        let Counts { all, unloaded } = self.total();
        LossEstimate {
            state: self.state(all, unloaded),
            share: unloaded.share(),
            runs: (unloaded.runs + 1.0) / (unloaded.packets + PRIOR_PACKETS),
            burst: (unloaded.lost + 1.0) / (unloaded.runs + 1.0),
            packets: self.packets,
        }
    }

    /// Whether the other direction bears this one's loss out, or has had too few packets to tell.
    pub(super) fn is_mirrored(&self) -> bool {
        let (all, reverse) = (self.total().all, self.reverse);
        if reverse.evidence() <= 0.0 {
            return reverse.packets + self.packets / PACKETS_PER_REVERSE < FULL_SAMPLE;
        }
        let least = (all.runs - 2.0 * all.runs.sqrt()) / all.packets.max(1.0);
        least <= ASYMMETRY * (reverse.runs + reverse.runs.sqrt()) / reverse.packets
    }

    pub(super) fn is_certainly_lossy(&self) -> bool {
        self.total().unloaded.evidence() > CERTAIN_RUNS
    }

    pub(super) fn is_reverse_clean(&self) -> bool {
        self.reverse.evidence() <= 0.0 && self.reverse.packets >= FIRST_SAMPLE
    }

    /// Keeps only what the other direction has shown.
    pub(super) fn forget_forward(&mut self) {
        (self.settled, self.on_trial, self.lately) = Default::default();
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.lately.lost > HEAVY * self.lately.packets.max(FIRST_SAMPLE)
    }

    fn state(&self, all: Tally, unloaded: Tally) -> LinkState {
        let runs = unloaded.evidence() + self.reverse.evidence();
        let has_lost = all.runs + self.reverse.runs > 0.0;
        let full_sample = FULL_SAMPLE * if has_lost { 2.0 } else { 1.0 };
        if runs > 1.0 {
            LinkState::Lossy
        } else if runs <= 0.0 && self.packets + self.reverse.packets >= full_sample {
            LinkState::Clean
        } else if !has_lost && self.packets >= FIRST_SAMPLE {
            LinkState::LikelyClean
        } else {
            LinkState::Unknown
        }
    }

    fn count(&mut self, tally: Tally, is_loaded: bool) {
        self.packets += tally.packets;
        self.lately = (self.lately + tally).within(SHORT_MEMORY);
        let round = &mut self.on_trial[0];
        round.all = round.all + tally;
        if !is_loaded {
            round.unloaded = round.unloaded + tally;
        }
    }

    fn total(&self) -> Counts {
        self.on_trial.into_iter().fold(self.settled, Add::add)
    }
}

impl LossEstimate {
    /// How many of the link's runs it takes to explain so many packets lost in a row.
    pub(super) fn runs_in(&self, packets: u64, is_loaded: bool) -> f64 {
        let burst = if is_loaded {
            self.burst
        } else {
            self.burst.max(LEAST_BURST)
        };
        (packets as f64 / (LONG_RUN * burst)).ceil().max(1.0)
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

    fn share(self) -> f64 {
        self.lost / self.packets.max(PRIOR_PACKETS)
    }

    /// The runs beyond those of a clean link.
    fn evidence(self) -> f64 {
        (self.runs - NEGLIGIBLE * self.packets).max(0.0)
    }

    /// The share plus its standard error, and one packet more.
    fn most_share(self) -> f64 {
        (self.lost + self.error() + 1.0) / self.packets.max(1.0)
    }

    /// The share less twice its standard error.
    fn least_share(self) -> f64 {
        (self.lost - 2.0 * self.error()) / self.packets.max(PRIOR_PACKETS)
    }

    /// Runs are the independent events, so they set the standard error of `lost`.
    fn error(self) -> f64 {
        self.lost / self.runs.max(1.0).sqrt()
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

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            lost: self.lost + other.lost,
            runs: self.runs + other.runs,
        }
    }
}

impl Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            all: self.all + other.all,
            unloaded: self.unloaded + other.unloaded,
        }
    }
}
