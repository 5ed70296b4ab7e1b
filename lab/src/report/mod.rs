//! A comparison of variants, as tables and charts for people and as JSON.

mod chart;
mod json;
mod media;
mod page;
mod sweep;
mod text;

use serde::Serialize;

use crate::link::Direction;
use crate::outcome::Trials;
use crate::scenario::{Program, Scenario};
use crate::variant::Variant;

/// The results of one scenario.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The scenario's name or file.
    pub name: String,
    /// The scenario as it ran, overrides included.
    pub scenario: Scenario,
    /// What ran it.
    pub runner: Runner,
    /// One for each variant.
    pub trials: Vec<Trials>,
}

/// What runs a scenario.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Runner {
    /// Virtual time.
    Simulator,
    /// Real binaries in namespaces.
    Real,
}

impl Runner {
    /// The variants that `sidekick-lab run` compares unless it is told which.
    pub fn default_variants(self, scenario: &Scenario) -> Vec<Variant> {
        let mut variants = vec![Variant::Assisted, Variant::Unassisted, Variant::Lossless];
        if scenario.media.is_some() {
            return variants;
        }
        if scenario.work.direction == Direction::Up || scenario.server.program == Program::Sidekick
        {
            variants.extend([Variant::StockCubic, Variant::StockBbr]);
        }
        variants.extend((self == Self::Simulator).then_some(Variant::Split));
        variants
    }
}

impl Report {
    /// Gathers results.
    pub fn new(name: &str, scenario: Scenario, runner: Runner, trials: Vec<Trials>) -> Self {
        Self {
            name: name.to_owned(),
            scenario,
            runner,
            trials,
        }
    }

    /// Every variant ran with the same seeds.
    fn seeds(&self) -> impl Iterator<Item = u64> {
        let runs = self.trials.iter().take(1).flat_map(|trials| &trials.runs);
        runs.map(|run| run.seed)
    }

    /// The ratio of median goodputs, if `baseline` ran and moved anything.
    fn ratio(&self, trials: &Trials, baseline: Variant) -> Option<f64> {
        let baseline = self.trials.iter().find(|t| t.variant == baseline)?;
        Some(trials.ratio_to(baseline)).filter(|ratio| ratio.is_finite())
    }
}
