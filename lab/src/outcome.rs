//! What one run measured, and statistics over several.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sidekick_media::{ReceiverStats, SenderStats};
use sidekick_units::Share;

use crate::path::PathStats;
use crate::traffic::{QueueDrops, Traffic};
use crate::variant::Variant;

/// Runs of one variant, in order of seed. There is always at least one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trials {
    /// What ran.
    pub variant: Variant,
    /// One for each seed.
    pub runs: Vec<Run>,
}

/// One run of one variant.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// The seed of the links.
    pub seed: u64,
    /// The measured flow, then the rivals in order of name.
    pub flows: Vec<Flow>,
    /// Drops on each link.
    pub path: PathStats,
    /// The last proxy's own counters.
    pub gateway: Option<Value>,
    /// The share of packets that a real run's emulator delivered over 5 ms late, for want of CPU.
    pub late_share: Option<f64>,
    /// What the ends of a media stream counted.
    pub playback: Option<Playback>,
}

/// One transfer. Its bytes were checked: a wrong one makes the run an error.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// Why it ended.
    pub ending: Ending,
    /// Body bytes that arrived.
    pub bytes: u64,
    /// From the first packet to the last byte, or to the time limit.
    pub seconds: f64,
    /// From the first packet to the first byte of the body. Simulator only.
    pub first_byte_seconds: Option<f64>,
    /// Body bytes over `seconds`, in Mbit/s.
    pub goodput: f64,
    /// What the client put on the near link.
    pub up: Traffic,
    /// What the gateway put on the near link.
    pub down: Traffic,
    /// Its packets after its first two seconds, at the queue on the body's way that dropped the
    /// greatest share of them.
    #[serde(default)]
    pub steady_drops: QueueDrops,
    /// What the sender of the body repeated. Simulator only.
    pub retransmissions: Option<Retransmissions>,
    /// The client's own counters of assistance.
    pub assist: Option<Value>,
    /// The counters of a tunnel's `client` and, in the simulator, its `server`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<Value>,
    /// The ECN state and counts of the `client` and, in the simulator, the `server`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ecn: Option<Value>,
}

/// Why a transfer ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Ending {
    /// The whole body arrived.
    Complete,
    /// It was still running at the time limit.
    TimeLimit,
    /// The connection gave up. Its rate is taken over the whole time limit.
    Failed,
}

/// End-to-end retransmissions.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retransmissions {
    /// As the sender counts them, probes included.
    pub total: u64,
    /// Those beyond the number of data packets that never arrived.
    pub needless: u64,
}

/// The counts of both ends. Each frame played was checked: a wrong or misplaced one makes the run an error.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Playback {
    /// The sender's.
    pub sender: SenderStats,
    /// Each receiver's.
    pub receivers: Vec<ReceiverStats>,
}

impl Playback {
    /// The sum of a figure over the receivers.
    pub fn total(&self, figure: impl Fn(&ReceiverStats) -> f64) -> f64 {
        self.receivers.iter().map(figure).sum()
    }

    /// Its mean.
    pub fn mean(&self, figure: impl Fn(&ReceiverStats) -> f64) -> f64 {
        self.total(figure) / self.receivers.len() as f64
    }
}

/// The middle of a set of values and its spread.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Quartiles {
    /// A quarter lie below.
    pub lower: f64,
    /// Half lie below.
    pub median: f64,
    /// Three quarters lie below.
    pub upper: f64,
}

impl Trials {
    /// The measured flow's goodput in Mbit/s.
    pub fn goodput(&self) -> Quartiles {
        self.quartiles(|run| run.flow().goodput)
    }

    /// The median goodput as a multiple of a baseline's.
    pub fn ratio_to(&self, baseline: &Self) -> f64 {
        self.goodput().median / baseline.goodput().median
    }

    /// Jain's index over each run's flows.
    pub fn fairness(&self) -> Quartiles {
        self.quartiles(Run::fairness)
    }

    /// Quartiles of any figure of a run.
    pub fn quartiles(&self, figure: impl Fn(&Run) -> f64) -> Quartiles {
        Quartiles::of(self.runs.iter().map(figure))
    }

    /// NaN if the runs lack the figure.
    pub(crate) fn median(&self, figure: impl Fn(&Run) -> Option<f64>) -> f64 {
        self.quartiles(|run| figure(run).unwrap_or(f64::NAN)).median
    }

    /// In how many runs the measured flow ended this way.
    pub fn count(&self, ending: Ending) -> usize {
        let endings = self.runs.iter().map(|run| run.flow().ending);
        endings.filter(|found| *found == ending).count()
    }
}

impl Run {
    pub(crate) fn new(seed: u64, flows: Vec<Flow>) -> Self {
        Self {
            seed,
            flows,
            path: PathStats::default(),
            gateway: None,
            late_share: None,
            playback: None,
        }
    }

    /// The run's one flow stands for the first receiver, which played `bytes` in `time`.
    pub(crate) fn of_stream(seed: u64, playback: Playback, bytes: u64, time: Duration) -> Self {
        let mut run = Self::new(seed, vec![Flow::new(Ending::Complete, bytes, time)]);
        run.playback = Some(playback);
        run
    }

    /// The measured flow.
    pub fn flow(&self) -> &Flow {
        &self.flows[0]
    }

    /// The bytes of the proxy's retransmissions and symbols, over those of the datagrams that it
    /// forwarded to the measured flow's client.
    pub fn repair_share(&self) -> Share {
        let down = &self.flow().down;
        Share((down.repair.bytes + down.symbol.bytes) as f64 / down.base.bytes.max(1) as f64)
    }

    /// The share of its packets, of all flows, that the queue with the greatest such share dropped.
    pub fn queue_drop_share(&self) -> Share {
        let lanes = self.path.lanes();
        let shares = lanes.map(|lane| lane.queue_drops as f64 / lane.packets.max(1) as f64);
        Share(shares.into_iter().fold(0.0, f64::max))
    }

    /// Jain's index: 1 when all flows have the same goodput, 1/n when one of n has it all.
    pub fn fairness(&self) -> f64 {
        Self::fairness_of(self.flows.iter().map(|flow| flow.goodput))
    }

    /// Jain's index of any rates, such as those over part of a run.
    pub fn fairness_of(rates: impl Iterator<Item = f64> + Clone) -> f64 {
        let squares: f64 = rates.clone().map(|rate| rate * rate).sum();
        if squares == 0.0 {
            return 1.0;
        }
        rates.clone().sum::<f64>().powi(2) / (rates.count() as f64 * squares)
    }
}

impl Flow {
    pub(crate) fn new(ending: Ending, bytes: u64, time: Duration) -> Self {
        let seconds = time.as_secs_f64();
        Self {
            ending,
            bytes,
            seconds,
            first_byte_seconds: None,
            goodput: bytes as f64 * 8.0 / 1e6 / seconds,
            up: Traffic::default(),
            down: Traffic::default(),
            steady_drops: QueueDrops::default(),
            retransmissions: None,
            assist: None,
            tunnel: None,
            ecn: None,
        }
    }
}

impl Quartiles {
    /// Interpolates between the nearest values. All three are NaN when there are none.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let at = |share: f64| {
            let Some(last) = sorted.len().checked_sub(1) else {
                return f64::NAN;
            };
            let rank = share * last as f64;
            let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
            below + (above - below) * rank.fract()
        };
        Self {
            lower: at(0.25),
            median: at(0.5),
            upper: at(0.75),
        }
    }
}
