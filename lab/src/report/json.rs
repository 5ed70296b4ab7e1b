//! The report for programs.

use serde_json::{Value, json};

use super::Report;
use crate::outcome::{Run, Trials};
use crate::variant::Variant;

/// Goes up when a key changes its meaning or goes away, and not when one is added.
const VERSION: u32 = 1;

impl Report {
    /// Every run and its summary.
    pub fn to_json(&self) -> Value {
        let variants: Vec<_> = self.trials.iter().map(|t| self.variant_json(t)).collect();
        json!({
            "version": VERSION,
            "name": self.name,
            "runner": self.runner,
            "scenario": self.scenario,
            "variants": variants,
        })
    }

    fn variant_json(&self, trials: &Trials) -> Value {
        json!({
            "variant": trials.variant,
            "goodput": trials.goodput(),
            "of_lossless": self.ratio(trials, Variant::Lossless),
            "of_unassisted": self.ratio(trials, Variant::Unassisted),
            "fairness": trials.fairness(),
            "repair_share": trials.quartiles(|run| run.repair_share().0),
            "queue_drop_share": trials.quartiles(|run| run.queue_drop_share().0),
            "runs": trials.runs.iter().map(run_json).collect::<Vec<_>>(),
        })
    }
}

fn run_json(run: &Run) -> Value {
    let mut value = json!(run);
    value["repair_share"] = run.repair_share().0.into();
    value["queue_drop_share"] = run.queue_drop_share().0.into();
    value
}
