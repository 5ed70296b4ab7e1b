//! The scenario simulated again at other rates of loss on the near link.

use sidekick_units::Share;

use super::chart::{Axis, Chart, Line};
use super::{Report, Runner};
use crate::Error;
use crate::outcome::{Run, Trials};
use crate::sim::Simulator;
use crate::variant::Variant;

/// In percent. They are closer together at the low end, where loss-based senders collapse.
const LOSSES: [f64; 6] = [0.0, 1.0, 2.0, 4.0, 7.0, 10.0];
/// The fewest runs whose median ignores one outlier.
const MAX_SEEDS: usize = 3;

/// The trials of each variant, in the report's order, at rising loss.
pub(super) struct Sweep {
    variants: Vec<Variant>,
    steps: Vec<(Share, Vec<Trials>)>,
    /// Runs behind each point.
    pub(super) seeds: usize,
}

impl Report {
    /// An SVG chart of goodput against loss on the near link, or of latency for a media stream.
    /// It simulates each variant again at several rates of loss.
    pub fn to_svg(&self, simulator: Simulator) -> Result<String, Error> {
        let sweep = Sweep::run(self, simulator)?;
        match self.scenario.media {
            Some(_) => sweep.latency().to_svg(),
            None => sweep.goodput().to_svg(),
        }
    }
}

impl Sweep {
    pub(super) fn run(report: &Report, simulator: Simulator) -> Result<Self, Error> {
        let seeds: Vec<u64> = report.seeds().take(MAX_SEEDS).collect();
        let own_loss = report.scenario.near.loss;
        let mut losses = LOSSES.map(Share::percent).to_vec();
        losses.push(own_loss);
        losses.sort_by(|a, b| a.0.total_cmp(&b.0));
        losses.dedup();

        let variants: Vec<_> = report.trials.iter().map(|trials| trials.variant).collect();
        let mut steps = Vec::new();
        for loss in losses {
            let mut scenario = report.scenario.clone();
            scenario.near.loss = loss;
            if loss == own_loss && report.runner == Runner::Simulator {
                let mut known = report.trials.clone();
                known.iter_mut().for_each(|t| t.runs.truncate(MAX_SEEDS));
                steps.push((loss, known));
            } else if scenario.check().is_ok() {
                // A rate that the scenario's bursts are too short for is left out.
                steps.push((loss, simulator.run(&scenario, &variants, seeds.clone())?));
            }
        }
        Ok(Self {
            variants,
            steps,
            seeds: seeds.len(),
        })
    }

    pub(super) fn goodput(&self) -> Chart {
        self.chart("Goodput against loss", "Goodput, Mbit/s", |run| {
            Some(run.flow().goodput)
        })
    }

    pub(super) fn latency(&self) -> Chart {
        self.chart("Latency against loss", "99th percentile, ms", |run| {
            Some(run.playback.as_ref()?.mean(|r| r.latency_ms.p99))
        })
    }

    pub(super) fn stalls(&self) -> Chart {
        self.chart("Stalls against loss", "Time stalled, ms", |run| {
            Some(run.playback.as_ref()?.mean(|r| r.stall_ms))
        })
    }

    fn chart(
        &self,
        title: &'static str,
        y: &'static str,
        figure: fn(&Run) -> Option<f64>,
    ) -> Chart {
        let line = |(index, &variant): (usize, _)| {
            let steps = self.steps.iter();
            let points = steps.map(|(loss, all)| (loss.as_percent(), all[index].median(figure)));
            let points = points.collect();
            Line { variant, points }
        };
        Chart {
            title,
            x: Axis::Percent("Loss on the near link"),
            y: Axis::Scale(y),
            lines: self.variants.iter().enumerate().map(line).collect(),
        }
    }
}
