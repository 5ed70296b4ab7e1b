//! How an assisted flow shares a bottleneck, over paths drawn at random.

use sidekick_lab::{Quartiles, Scenario, Variant, simulate};

use crate::Outcome;
use crate::table::{header, log_uniform, row, scenario};

const FAIR: f64 = 0.9;
const PATHS: u64 = 30;

pub fn sweep() -> Outcome {
    header(&[
        "Direction",
        "Near loss",
        "Median of Jain's index",
        "Worst",
        "Paths under 0.9 that take too much",
        "Too little",
    ]);
    for (direction, first_seed) in [("down", 0), ("up", PATHS)] {
        for losses in [&["0%"][..], &["0.5%", "1%", "3%"]] {
            let (mut indices, mut greedy, mut meek) = (Vec::new(), 0, 0);
            for (seed, loss) in (first_seed..first_seed + PATHS).zip(losses.iter().cycle()) {
                let trials = simulate(&draw(seed, direction, loss)?, Variant::Assisted, 1..=3)?;
                let index = trials.fairness().median;
                let rival = trials.quartiles(|run| run.flows[1].goodput).median;
                greedy += u32::from(index < FAIR && trials.goodput().median > rival);
                meek += u32::from(index < FAIR && trials.goodput().median <= rival);
                indices.push(index);
            }
            row(&[
                &direction,
                &losses.join(", "),
                &format!("{:.3}", Quartiles::of(indices.iter().copied()).median),
                &format!("{:.3}", indices.iter().copied().fold(1.0, f64::min)),
                &greedy,
                &meek,
            ]);
        }
    }
    Ok(())
}

fn draw(seed: u64, direction: &str, loss: &str) -> Outcome<Scenario> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (is_red, has_jitter) = (rng.f64() < 0.25, rng.f64() < 0.3);
    let mut spread = |low, high| log_uniform(&mut rng, low, high);
    let (rate, delay) = (spread(4.0, 30.0), spread(1.0, 30.0));
    let jitter = delay * spread(0.05, 0.4) * f64::from(has_jitter);
    // RED drops from a twelfth of its queue.
    let queue = spread(if is_red { 2.0 } else { 0.25 }, 4.0);
    scenario(
        &format!("fair-{direction}-near"),
        &[
            ("near.rate", &format!("{rate:.1}mbit")),
            ("near.delay", &format!("{delay:.1}ms")),
            ("near.jitter", &format!("{jitter:.1}ms")),
            ("near.queue", &format!("{queue:.2}bdp")),
            ("near.discipline", if is_red { "red" } else { "tail-drop" }),
            ("near.loss", loss),
            ("far.rate", &format!("{:.0}mbit", rate * spread(2.0, 5.0))),
            ("far.delay", &format!("{:.1}ms", spread(5.0, 60.0))),
        ],
    )
}
