//! Assisted against unassisted, over paths drawn at random.

use std::fmt::Display;

use fastrand::Rng;
use sidekick_lab::Variant;

use crate::Outcome;
use crate::settings::Settings;
use crate::sweep::{cores, measure_all, path_count, ratio};
use crate::table::{at_least, at_most, header, log_uniform, quantile, row};

const PATHS: usize = 1000;
/// Every path gets this many, whatever its result.
const SEEDS: u64 = 3;
/// All but one path in a hundred must reach this ratio.
const USUAL_FLOOR: f64 = 0.97;
/// Every path must reach this one.
const FLOOR: f64 = 0.9;
/// How many of the worst paths are listed, of those alone and again of those with a rival.
const LISTED: usize = 5;

// A path's index picks from each of these in turn. The periods (12, 7 and 5) have no common factor,
// so every combination comes up equally often.
const DIRECTIONS: [(&str, &str); 2] = [("down", "server.cc"), ("up", "client.cc")];
const SENDERS: [&str; 6] = ["strict", "stock-cubic", "stock-bbr", "auto", "cubic", "bbr"];
const DISCIPLINES: [&str; 7] = [
    "tail-drop",
    "red",
    "half-full",
    "codel",
    "fq",
    "fq-codel",
    "policer",
];
const RIVAL_PERIOD: usize = 5;

/// The share of the paths that also run unassisted on other seeds.
const CONTROL_SHARE: f64 = 0.25;
/// The rate is lowered to keep to this, so that a body of bounded size lasts many round trips.
const LARGEST_BDP: f64 = 150e3;
const BODY_BYTES: (f64, f64) = (1e6, 5e6);
/// Two flows run for as long as the bottleneck takes to carry this, to settle their shares.
const SHARED_BYTES: f64 = 8e6;

struct Path {
    direction: &'static str,
    sender: &'static str,
    discipline: &'static str,
    has_rival: bool,
    has_control: bool,
    first_seed: u64,
    settings: Settings,
}

struct Measured {
    path: Path,
    assisted: Ratios,
    /// Unassisted on other seeds, which differs from the baseline by chance alone.
    control: Option<Ratios>,
}

/// Goodput over the baseline's, for the measured flow and then any rival.
type Ratios = Vec<f64>;

pub fn sweep() -> Outcome {
    let all = measure_all(path_count(PATHS)?, cores(), |index| measure(draw(index)))?;
    let (shared, alone): (Vec<_>, Vec<_>) = all.iter().partition(|one| one.path.has_rival);

    distribution_header("Paths");
    print_beside_control("All", &all.iter().collect::<Vec<_>>(), 0, Verdict::Shown);
    print_beside_control("Alone", &alone, 0, Verdict::Shown);
    print_beside_control("With a rival", &shared, 0, Verdict::Shown);
    print_beside_control("The rival itself", &shared, 1, Verdict::Hidden);

    for (title, paths) in [("Alone", alone), ("With a rival", shared)] {
        distribution_header(title);
        let part = |label: String, belongs: &dyn Fn(&Path) -> bool| {
            let part = paths.iter().filter(|one| belongs(&one.path));
            let ratios: Vec<_> = part.map(|one| one.assisted[0]).collect();
            print_distribution(&label, &ratios, Verdict::Hidden);
        };
        for (direction, _) in DIRECTIONS {
            for sender in SENDERS {
                part(format!("{direction}, `{sender}`"), &|path| {
                    (path.direction, path.sender) == (direction, sender)
                });
            }
        }
        for discipline in DISCIPLINES {
            part(format!("`{discipline}`"), &|path| {
                path.discipline == discipline
            });
        }
        print_worst(paths);
    }
    Ok(())
}

fn measure(path: Path) -> Outcome<Measured> {
    let baseline = goodputs(&path, Variant::Unassisted, path.first_seed)?;
    let compare = |variant, seed| Ok(ratios(&goodputs(&path, variant, seed)?, &baseline));
    let control = path
        .has_control
        .then(|| compare(Variant::Unassisted, path.first_seed + SEEDS));
    let assisted: Outcome<Ratios> = compare(Variant::Assisted, path.first_seed);
    Ok(Measured {
        assisted: assisted?,
        control: control.transpose()?,
        path,
    })
}

/// Each flow's mean goodput. A median would hide a stall that strikes one seed in three.
fn goodputs(path: &Path, variant: Variant, first_seed: u64) -> Outcome<Vec<f64>> {
    let mut means = vec![0.0; 1 + usize::from(path.has_rival)];
    for seed in first_seed..first_seed + SEEDS {
        let run = path.settings.simulate(variant, seed)?;
        for (mean, flow) in means.iter_mut().zip(&run.flows) {
            *mean += flow.goodput / SEEDS as f64;
        }
    }
    Ok(means)
}

/// A flow that gives up more than an equal share is not harmed, so its baseline is capped there.
fn ratios(goodputs: &[f64], baseline: &[f64]) -> Ratios {
    let equal_share = baseline.iter().sum::<f64>() / baseline.len() as f64;
    let pairs = goodputs.iter().zip(baseline);
    pairs
        .map(|(goodput, before)| ratio(*goodput, before.min(equal_share)))
        .collect()
}

fn draw(index: usize) -> Path {
    let sender = SENDERS[index % SENDERS.len()];
    let (direction, cc_key) = DIRECTIONS[index / SENDERS.len() % DIRECTIONS.len()];
    let discipline = DISCIPLINES[index % DISCIPLINES.len()];
    let has_rival = index % RIVAL_PERIOD == RIVAL_PERIOD - 1;
    let rng = &mut Rng::with_seed(index as u64);

    let (near_ms, far_ms) = (log_uniform(rng, 1.0, 100.0), log_uniform(rng, 5.0, 100.0));
    let round_trip = 2e-3 * (near_ms + far_ms);
    let bytes_per_second = (log_uniform(rng, 2e6, 50e6) / 8.0).min(LARGEST_BDP / round_trip);
    let mbit = 8e-6 * bytes_per_second;
    let (bottleneck, other) = if rng.f64() < 0.6 {
        ("near", "far")
    } else {
        ("far", "near")
    };
    let other_mbit = mbit * log_uniform(rng, 1.5, 10.0);
    let settings = Settings::default()
        .with("work.direction", direction)
        .with("server.cc", "auto")
        .with(cc_key, sender)
        .with("near.delay", format!("{near_ms:.1}ms"))
        .with("far.delay", format!("{far_ms:.1}ms"))
        .with(&format!("{bottleneck}.rate"), format!("{mbit:.1}mbit"))
        .with(&format!("{other}.rate"), format!("{other_mbit:.1}mbit"))
        .with_queue(bottleneck, discipline, log_uniform(rng, 0.05, 4.0));
    let settings = impair(settings, near_ms, rng);

    let settings = if has_rival {
        settings
            .lasting(SHARED_BYTES / bytes_per_second)
            .with(
                "rivals.other.cc",
                if rng.bool() { "cubic" } else { "strict" },
            )
            .with("rivals.other.lossless", true)
    } else {
        let size = bytes_per_second * round_trip * log_uniform(rng, 30.0, 200.0);
        let size = size.clamp(BODY_BYTES.0, BODY_BYTES.1);
        settings
            .with("work.size", format!("{:.1}MB", size / 1e6))
            .with("work.time_limit", "60s")
    };
    Path {
        direction,
        sender,
        discipline,
        has_rival,
        has_control: rng.f64() < CONTROL_SHARE,
        first_seed: 1 + 2 * SEEDS * index as u64,
        settings,
    }
}

/// Draws the near link's loss, jitter and handovers.
fn impair(mut settings: Settings, near_ms: f64, rng: &mut Rng) -> Settings {
    // Help has the least to gain where little is lost, so harm shows there first.
    let percent = match rng.u8(0..4) {
        0 => 0.0,
        1 | 2 => log_uniform(rng, 0.05, 2.0),
        _ => log_uniform(rng, 2.0, 15.0),
    };
    settings = settings.with("near.loss", format!("{percent:.2}%"));
    if percent > 0.0 && rng.f64() < 0.3 {
        settings = settings.with("near.burst", rng.u8(2..=6));
    }
    if rng.f64() < 0.4 {
        let jitter = near_ms * log_uniform(rng, 0.05, 1.0);
        settings = settings.with("near.jitter", format!("{jitter:.1}ms"));
    }
    if rng.f64() < 0.2 {
        for (key, low, high) in [
            ("near.handover_period", 1000.0, 5000.0),
            ("near.handover_length", 20.0, 200.0),
            ("near.handover_delay", 2.0, 20.0),
        ] {
            settings = settings.with(key, format!("{:.0}ms", log_uniform(rng, low, high)));
        }
    }
    settings
}

/// Whether a row is judged against the targets.
#[derive(Clone, Copy)]
enum Verdict {
    Shown,
    Hidden,
}

/// The quantiles that [`distribution_header`] names.
const QUANTILES: [f64; 6] = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95];

fn distribution_header(title: &str) {
    let (usual, floor) = (format!("Under {USUAL_FLOOR}, %"), format!("Under {FLOOR}"));
    header(&[
        title, "Count", "Worst", "1%", "5%", "25%", "Median", "75%", "95%", &usual, &floor,
    ]);
}

fn print_beside_control(label: &str, paths: &[&Measured], flow: usize, verdict: Verdict) {
    let assisted: Vec<_> = paths.iter().map(|one| one.assisted[flow]).collect();
    print_distribution(label, &assisted, verdict);
    let controls = paths.iter().filter_map(|one| one.control.as_ref());
    let controls: Vec<_> = controls.map(|ratios| ratios[flow]).collect();
    print_distribution(&format!("{label}: noise"), &controls, Verdict::Hidden);
}

fn print_distribution(label: &str, ratios: &[f64], verdict: Verdict) {
    if ratios.is_empty() {
        return;
    }
    let at = |share| quantile(ratios.iter().copied(), share);
    let under = |floor| ratios.iter().filter(|&&ratio| ratio < floor).count();
    let percent = 100.0 * under(USUAL_FLOOR) as f64 / ratios.len() as f64;
    let (worst, percent) = match verdict {
        Verdict::Shown => (at_least(at(0.0), FLOOR), at_most(percent, 1.0)),
        Verdict::Hidden => (format!("{:.3}", at(0.0)), format!("{percent:.1}")),
    };
    let mut cells = vec![label.to_owned(), ratios.len().to_string(), worst];
    cells.extend(QUANTILES.map(|share| format!("{:.3}", at(share))));
    cells.extend([percent, under(FLOOR).to_string()]);
    row(&cells
        .iter()
        .map(|cell| cell as &dyn Display)
        .collect::<Vec<_>>());
}

fn print_worst(mut paths: Vec<&Measured>) {
    println!("\nThe worst of these, as arguments of `sidekick-lab run`:\n");
    paths.sort_by(|a, b| a.assisted[0].total_cmp(&b.assisted[0]));
    for Measured { path, assisted, .. } in paths.into_iter().take(LISTED) {
        println!(
            "- {:.3}: `{} --seed {} --trials {SEEDS}`",
            assisted[0], path.settings, path.first_seed
        );
    }
}
