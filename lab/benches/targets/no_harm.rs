//! Assisted against unassisted, over paths drawn at random.

use sidekick_lab::{Quartiles, Scenario, Variant, simulate};

use crate::Outcome;
use crate::table::{at_least, header, log_uniform, row, scenario};

const FLOOR: f64 = 0.95;
/// A path gets each number of seeds in turn, for as long as it comes out under the ratio beside it.
/// Where one early loss decides a transfer, the median of ten swings by a tenth.
const STAGES: [(u64, f64); 3] = [(3, 0.98), (10, FLOOR), (100, FLOOR)];
/// A body takes about this long at the bottleneck's rate, within the bounds below.
const SECONDS: f64 = 5.0;
const BODY_BYTES: (f64, f64) = (1e6, 10e6);

/// Direction, the key that sets the sender's controller, its value, and the number of paths.
const SWEEPS: [(&str, &str, &str, u64); 3] = [
    ("down", "server.cc", "stock-cubic", 200),
    ("down", "server.cc", "stock-bbr", 60),
    ("up", "client.cc", "auto", 60),
];

pub fn sweep() -> Outcome {
    header(&[
        "Direction",
        "Sender runs",
        "Paths",
        "Median gain",
        "Paths under 0.95",
        "Worst",
    ]);
    let mut misses = Vec::new();
    for (direction, key, cc, paths) in SWEEPS {
        let mut ratios = Vec::new();
        for seed in 0..paths {
            let (mut path, changes) = draw(seed)?;
            path.set("work.direction", direction)?;
            path.set(key, cc)?;
            let ratio = ratio(&path)?;
            if ratio < FLOOR {
                misses.push(format!("- {ratio:.3}, {direction}, `{cc}`: `{changes}`"));
            }
            ratios.push(ratio);
        }
        row(&[
            &direction,
            &format!("`{cc}`"),
            &paths,
            &format!("{:.2}", Quartiles::of(ratios.iter().copied()).median),
            &ratios.iter().filter(|&&ratio| ratio < FLOOR).count(),
            &at_least(ratios.iter().copied().fold(f64::INFINITY, f64::min), FLOOR),
        ]);
    }
    if !misses.is_empty() {
        println!("\n{}", misses.join("\n"));
    }
    Ok(())
}

fn ratio(path: &Scenario) -> Outcome<f64> {
    let mut ratio = 0.0;
    for (seeds, enough) in STAGES {
        let run = |variant| simulate(path, variant, 1..=seeds);
        ratio = run(Variant::Assisted)?.ratio_to(&run(Variant::Unassisted)?);
        if ratio >= enough {
            break;
        }
    }
    Ok(ratio)
}

/// A path, and the settings that make it from `wifi`.
fn draw(seed: u64) -> Outcome<(Scenario, String)> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut spread = |low, high| log_uniform(&mut rng, low, high);
    let (near_delay, far_delay) = (spread(1.0, 100.0), spread(5.0, 100.0));
    let (near_rate, far_rate) = (spread(2.0, 200.0), spread(2.0, 200.0));
    let (light_loss, queue) = (spread(0.05, 2.0), spread(1.0, 4.0));
    let loss = match rng.u8(0..6) {
        0 => 0.0,
        1 | 2 => light_loss,
        _ => 2.0 + 13.0 * rng.f64(),
    };
    let bursts = loss > 0.0 && rng.f64() < 0.3;
    let burst = if bursts {
        rng.u8(2..=6).to_string()
    } else {
        String::new()
    };
    let jitter = if rng.f64() < 0.4 {
        near_delay * (0.05 + 0.45 * rng.f64())
    } else {
        0.0
    };
    let size = (near_rate.min(far_rate) * 1e6 / 8.0 * SECONDS).clamp(BODY_BYTES.0, BODY_BYTES.1);
    let changes = [
        ("near.delay", format!("{near_delay:.1}ms")),
        ("near.rate", format!("{near_rate:.1}mbit")),
        ("near.loss", format!("{loss:.2}%")),
        ("near.burst", burst),
        ("near.jitter", format!("{jitter:.1}ms")),
        ("near.queue", format!("{queue:.1}bdp")),
        ("far.delay", format!("{far_delay:.1}ms")),
        ("far.rate", format!("{far_rate:.1}mbit")),
        ("far.queue", format!("{queue:.1}bdp")),
        ("work.size", format!("{:.1}MB", size / 1e6)),
    ];
    let changes = changes.iter().map(|(key, value)| (*key, value.as_str()));
    let changes: Vec<_> = changes.filter(|(_, value)| !value.is_empty()).collect();
    let text: Vec<_> = changes
        .iter()
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    Ok((scenario("wifi", &changes)?, text.join(" ")))
}
