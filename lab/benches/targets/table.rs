//! What every section shares: scenarios with changes, and tables of figures beside their targets.

use std::fmt::Display;
use std::ops::RangeInclusive;

use sidekick_lab::{Sample, Scenario, Trials};

use crate::Outcome;

/// Every simulated figure is the median over these.
pub const SEEDS: RangeInclusive<u64> = 1..=10;
/// Every figure from real sockets is the median over these.
pub const REAL_SEEDS: RangeInclusive<u64> = 1..=5;

/// A change with no value leaves its key as it is.
pub fn scenario(name: &str, changes: &[(&str, &str)]) -> Outcome<Scenario> {
    let mut scenario = Scenario::named(name)?;
    for (key, value) in changes {
        scenario.set(key, value)?;
    }
    Ok(scenario)
}

/// Starts a table.
pub fn header(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}

pub fn row(cells: &[&dyn Display]) {
    let cells: Vec<String> = cells.iter().map(ToString::to_string).collect();
    println!("| {} |", cells.join(" | "));
}

/// The median goodput in Mbit/s, with its quartiles.
pub fn goodput(trials: &Trials) -> String {
    let spread = trials.goodput();
    format!(
        "{:.2} ({:.2}–{:.2})",
        spread.median, spread.lower, spread.upper
    )
}

pub fn at_least(measured: f64, target: f64) -> String {
    judged(measured, measured >= target, "≥", target)
}

pub fn at_most(measured: f64, target: f64) -> String {
    judged(measured, measured <= target, "≤", target)
}

fn judged(measured: f64, met: bool, relation: &str, target: f64) -> String {
    let digits = if measured.abs() < 10.0 { 3 } else { 1 };
    let verdict = if met { "" } else { " **missed**" };
    format!("{measured:.digits$} (target {relation} {target}){verdict}")
}

/// A flow's goodput in Mbit/s between two times.
pub fn rate_between(samples: &[Sample], flow: usize, from: f64, to: f64) -> f64 {
    let by = |time| {
        let sample = samples
            .iter()
            .rfind(|s| s.flow == flow && s.seconds <= time);
        sample.map_or(0, |sample| sample.delivered_bytes)
    };
    8e-6 * (by(to) - by(from)) as f64 / (to - from)
}

/// The value that this share of the values lies below, to the nearest rank.
pub fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(share * (sorted.len() - 1) as f64).round() as usize]
}

/// A value whose logarithm is uniform between those of `low` and `high`.
pub fn log_uniform(rng: &mut fastrand::Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(rng.f64())
}
