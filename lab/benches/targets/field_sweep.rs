//! Downloads from the strict sender, over paths drawn at random around the field paths.

use std::time::Duration;

use sidekick_lab::{QueueSize, Scenario, Simulator, Variant};

use crate::Outcome;
use crate::field::{PATHS, endless, repair_limit, repair_percent};
use crate::table::{at_least, at_most, header, log_uniform, quantile, row};

const DRAWS: u64 = 200;
/// Each figure of a path is from this many times smaller to this many times larger than its model's.
const SPREAD: f64 = 2.0;
/// How many of the slowest paths are listed.
const LISTED: usize = 5;

struct Measured {
    model: &'static str,
    /// The arguments of `sidekick-lab run` that repeat it.
    arguments: String,
    of_lossless: f64,
    repair_percent: f64,
    repair_limit: f64,
}

pub fn sweep() -> Outcome {
    let mut all = Vec::new();
    for (seed, (model, _)) in (1..=DRAWS).zip(PATHS.into_iter().cycle()) {
        let (path, changes) = draw(model, seed)?;
        let variants = [Variant::Assisted, Variant::Lossless];
        let trials = Simulator::new().run(&path, &variants, [seed])?;
        all.push(Measured {
            model,
            arguments: format!("{model} --seed {seed} --trials 1{changes}"),
            of_lossless: trials[0].ratio_to(&trials[1]),
            repair_percent: repair_percent(&trials[0]),
            repair_limit: repair_limit(&path),
        });
    }
    header(&[
        "Drawn around",
        "Paths",
        "Of lossless: median",
        "Worst tenth",
        "Worst",
        "Repair bytes, %: median",
        "Of their limit: median",
        "Paths over that limit",
    ]);
    for (model, target) in PATHS {
        let paths: Vec<_> = all.iter().filter(|path| path.model == model).collect();
        summarise(&format!("`{model}`"), &paths, target);
    }
    let lowest_target = PATHS
        .into_iter()
        .map(|(_, target)| target)
        .fold(1.0, f64::min);
    summarise("All", &all.iter().collect::<Vec<_>>(), lowest_target);

    println!("\nThe slowest paths, as arguments of `sidekick-lab run`:\n");
    all.sort_by(|a, b| a.of_lossless.total_cmp(&b.of_lossless));
    for path in all.iter().take(LISTED) {
        println!("- {:.2}: `{}`", path.of_lossless, path.arguments);
    }
    Ok(())
}

fn summarise(name: &str, paths: &[&Measured], target: f64) {
    let at = |share, figure: fn(&Measured) -> f64| quantile(paths.iter().map(|p| figure(p)), share);
    row(&[
        &name,
        &paths.len(),
        &at_least(at(0.5, |path| path.of_lossless), target),
        &format!("{:.3}", at(0.1, |path| path.of_lossless)),
        &format!("{:.3}", at(0.0, |path| path.of_lossless)),
        &format!("{:.1}", at(0.5, |path| path.repair_percent)),
        &at_most(at(0.5, |path| path.repair_percent / path.repair_limit), 1.0),
        &paths
            .iter()
            .filter(|path| path.repair_percent > path.repair_limit)
            .count(),
    ]);
}

/// A path, and the flags that make it from `model`.
fn draw(model: &str, seed: u64) -> Outcome<(Scenario, String)> {
    let mut path = endless(model)?;
    let (near, far) = (&path.near, &path.far);
    let ms = |time: Duration| 1e3 * time.as_secs_f64();
    let (queue, queue_unit) = match near.queue {
        QueueSize::Time(time) => (ms(time), "ms"),
        QueueSize::Bdp(times) => (times, "bdp"),
        other => return Err(format!("a queue of {other} cannot be scaled").into()),
    };
    let figures = [
        ("near.rate", near.rate.0 / 1e6, "mbit"),
        ("near.delay", ms(near.delay), "ms"),
        ("near.jitter", ms(near.jitter), "ms"),
        ("near.loss", 100.0 * near.loss.0, "%"),
        ("near.burst", near.burst.unwrap_or_default(), ""),
        ("near.queue", queue, queue_unit),
        (
            "near.handover_period",
            ms(near.handover_period.unwrap_or_default()),
            "ms",
        ),
        ("near.handover_length", ms(near.handover_length), "ms"),
        ("near.handover_delay", ms(near.handover_delay), "ms"),
        ("far.rate", far.rate.0 / 1e6, "mbit"),
        ("far.delay", ms(far.delay), "ms"),
    ];
    let limit = path.work.time_limit;
    let mut flags =
        format!(" --set server.cc=strict --set work.size= --set work.time_limit={limit:?}");
    let mut rng = fastrand::Rng::with_seed(seed);
    for (key, figure, unit) in figures.into_iter().filter(|(_, figure, _)| *figure > 0.0) {
        let value = log_uniform(&mut rng, figure / SPREAD, figure * SPREAD);
        let value = format!("{value:.1}{unit}");
        path.set(key, &value)?;
        flags += &format!(" --set {key}={value}");
    }
    Ok((path, flags))
}
