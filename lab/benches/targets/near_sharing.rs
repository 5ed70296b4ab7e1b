//! How an assisted flow shares a near bottleneck of each discipline with a loss-free rival.

use sidekick_lab::{Run, Scenario, Variant, simulate};

use crate::Outcome;
use crate::field::RealRuns;
use crate::table::{at_least, at_most, header, log_uniform, quantile, row, scenario};

/// Each of two flows must get this much of what the pair carries, in every run.
const LEAST_SHARE: f64 = 0.3;
/// The limit on queue drops, in percent of the packets.
const MOST_DROPS: f64 = 4.0;
const DIRECTIONS: [&str; 2] = ["down", "up"];

/// The real runs' disciplines, each with its queue or bucket in BDPs.
const QUEUES: [(&str, f64); 5] = [
    ("tail-drop", 0.1),
    ("tail-drop", 1.0),
    ("tail-drop", 4.0),
    ("codel", 4.0),
    ("policer", 1.0),
];

/// The sweep's disciplines, each with its smallest queue in BDPs. RED drops from a twelfth of its
/// queue, and CoDel needs room to act.
const DISCIPLINES: [(&str, f64); 7] = [
    ("tail-drop", 0.1),
    ("red", 2.0),
    ("half-full", 0.5),
    ("codel", 1.0),
    ("fq", 0.1),
    ("fq-codel", 1.0),
    ("policer", 0.1),
];
const LARGEST_QUEUE: f64 = 4.0;
/// Paths for each direction and discipline, clean and again lossy.
const DRAWS: usize = 5;

/// On `lte`, with Caddy as the server, beside the kernel's TCP with CUBIC.
pub fn real() -> Outcome {
    header(&[
        "Direction",
        "Queue",
        "Near loss",
        "Assisted",
        "TCP CUBIC",
        "Jain's index",
        "Smaller share, worst run",
        "The same, unassisted",
        "Queue drops, %, worst run",
    ]);
    let mut runner = RealRuns::new()?;
    for direction in DIRECTIONS {
        for (discipline, bdps) in QUEUES {
            for loss in ["0%", "2%"] {
                let mut path = shared(direction, discipline, loss, "20s")?;
                path.set("rivals.other.tcp", "cubic")?;
                path.set("near.queue", &format!("{bdps}bdp"))?;
                path.set("near.min_queue", "1500B")?;
                let [trials] = runner.run(&path, [Variant::Assisted])?;
                let runs = || trials.runs.iter();
                // On a clean link this shows what the two senders do to each other by themselves.
                let by_themselves = if loss == "0%" {
                    let [plain] = runner.run(&path, [Variant::Unassisted])?;
                    format!("{:.3}", quantile(plain.runs.iter().map(smaller_share), 0.0))
                } else {
                    String::new()
                };
                row(&[
                    &direction,
                    &format!("`{discipline}`, {bdps} BDP"),
                    &loss,
                    &format!("{:.2}", trials.goodput().median),
                    &format!("{:.2}", trials.quartiles(|run| run.flows[1].goodput).median),
                    &format!("{:.3}", trials.fairness().median),
                    &at_least(quantile(runs().map(smaller_share), 0.0), LEAST_SHARE),
                    &by_themselves,
                    &at_most(quantile(runs().map(drop_percent), 1.0), MOST_DROPS),
                ]);
            }
        }
    }
    runner.print_lateness();
    Ok(())
}

/// On simulated paths drawn at random, beside CUBIC. A download's server is strict.
pub fn sweep() -> Outcome {
    header(&[
        "Direction",
        "Queue",
        "Link",
        "Smaller share: median",
        "Worst tenth",
        "Worst",
        "Paths that take too much",
        "Too little",
        "Queue drops, %: median",
        "Worst",
    ]);
    let mut seeds = 1..;
    for direction in DIRECTIONS {
        for queue @ (discipline, _) in DISCIPLINES {
            for (link, is_lossy) in [("clean", false), ("lossy", true)] {
                let mut runs = Vec::new();
                for seed in seeds.by_ref().take(DRAWS) {
                    let path = draw(seed, direction, queue, is_lossy)?;
                    runs.extend(simulate(&path, Variant::Assisted, [seed])?.runs);
                }
                let at = |share, figure: fn(&Run) -> f64| quantile(runs.iter().map(figure), share);
                let own = || runs.iter().map(own_share);
                row(&[
                    &direction,
                    &format!("`{discipline}`"),
                    &link,
                    &format!("{:.3}", at(0.5, smaller_share)),
                    &format!("{:.3}", at(0.1, smaller_share)),
                    &at_least(at(0.0, smaller_share), LEAST_SHARE),
                    &own().filter(|&share| share > 1.0 - LEAST_SHARE).count(),
                    &own().filter(|&share| share < LEAST_SHARE).count(),
                    &format!("{:.2}", at(0.5, drop_percent)),
                    &at_most(at(1.0, drop_percent), MOST_DROPS),
                ]);
            }
        }
    }
    println!("\nEach row has {DRAWS} paths.");
    Ok(())
}

fn shared(direction: &str, discipline: &str, loss: &str, time: &str) -> Outcome<Scenario> {
    scenario(
        "lte",
        &[
            ("work.direction", direction),
            ("work.time_limit", time),
            ("near.discipline", discipline),
            ("near.loss", loss),
            ("rivals.other.lossless", "true"),
        ],
    )
}

fn draw(seed: u64, direction: &str, queue: (&str, f64), is_lossy: bool) -> Outcome<Scenario> {
    let (discipline, smallest_queue) = queue;
    let mut rng = fastrand::Rng::with_seed(seed);
    let has_jitter = rng.bool();
    let mut between = |low, high| log_uniform(&mut rng, low, high);
    let (rate, delay) = (between(5.0, 40.0), between(2.0, 40.0));
    let jitter = delay * between(0.1, 1.0) * f64::from(has_jitter);
    let loss = between(0.5, 4.0) * f64::from(is_lossy);
    let mut path = shared(direction, discipline, &format!("{loss:.2}%"), "30s")?;
    for (key, value) in [
        ("near.rate", format!("{rate:.1}mbit")),
        ("near.delay", format!("{delay:.1}ms")),
        ("near.jitter", format!("{jitter:.1}ms")),
        (
            "near.queue",
            format!("{:.2}bdp", between(smallest_queue, LARGEST_QUEUE)),
        ),
        ("far.rate", format!("{:.0}mbit", rate * between(3.0, 10.0))),
        ("far.delay", format!("{:.1}ms", between(2.0, 40.0))),
        ("rivals.other.cc", "cubic".into()),
    ] {
        path.set(key, &value)?;
    }
    Ok(path)
}

/// The measured flow's part of what the two flows carried.
pub fn own_share(run: &Run) -> f64 {
    run.flows[0].goodput / (run.flows[0].goodput + run.flows[1].goodput)
}

pub fn smaller_share(run: &Run) -> f64 {
    own_share(run).min(1.0 - own_share(run))
}

fn drop_percent(run: &Run) -> f64 {
    100.0 * run.queue_drop_share().0
}
