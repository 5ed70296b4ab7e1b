//! Simulated paths drawn at random. Each is run by one sender, with one seed for every figure.

use fastrand::Rng;
use sidekick_lab::Variant;

use super::{
    ALONE, BASELINES, DROPS, LOSSY, RAPID_DROPS, RAPID_TIME, SHARE, Target, clean_path,
    queue_drops, rival_share, shallow_start, steady_drop_percent,
};
use crate::Outcome;
use crate::near_sharing::own_share;
use crate::settings::Settings;
use crate::sweep::{cores, measure_all, path_count, ratio};
use crate::table::{header, log_uniform, quantile, row};

const PATHS: usize = 1000;
/// The lengths of runs, in round trips of the empty path.
const SHARED_ROUNDS: f64 = 200.0;
const ALONE_ROUNDS: f64 = 80.0;
/// How many of the worst paths are listed for each figure.
const LISTED: usize = 2;

/// What is under test.
struct Sender {
    label: &'static str,
    cc: &'static str,
    stack: &'static str,
    is_tunnelled: bool,
}

const SENDERS: [Sender; 5] = [
    Sender::direct("`auto`, quiche", "auto", "quiche"),
    Sender::direct("`bbr`, quiche", "bbr", "quiche"),
    Sender::direct("`auto`, tquic", "auto", "tquic"),
    Sender::direct("`bbr`, tquic", "bbr", "tquic"),
    Sender {
        is_tunnelled: true,
        ..Sender::direct("The tunnel's `bbr`", "auto", "quiche")
    },
];

/// A label, a discipline and the range of its queue in BDPs. RED drops from a twelfth of its queue,
/// and CoDel needs room to act. Their number has no factor in common with that of the senders.
const QUEUES: [(&str, &str, f64, f64); 6] = [
    ("Tail drop, 0.1 to 0.3 BDP", "tail-drop", 0.1, 0.3),
    ("Tail drop, 0.3 to 1 BDP", "tail-drop", 0.3, 1.0),
    ("Tail drop, 1 to 4 BDP", "tail-drop", 1.0, 4.0),
    ("RED", "red", 2.0, 4.0),
    ("CoDel", "codel", 1.0, 4.0),
    ("Policer", "policer", 0.1, 4.0),
];

/// In the order of [`Measured::figures`].
const FIGURES: [(&str, Target); 7] = [
    ("Our share", SHARE),
    ("The rival's share", SHARE),
    ("Our queue drops, %", DROPS),
    ("Alone, of the better CUBIC", ALONE),
    ("At random loss, of `stock-cubic`", LOSSY),
    ("`rapid` over `standard`: time", RAPID_TIME),
    ("`rapid` over `standard`: drops", RAPID_DROPS),
];
/// The figures before this one depend on the path's sender and queue.
const FIRST_OF_RAPID: usize = 5;

struct Measured {
    sender: &'static Sender,
    queue: &'static str,
    seed: u64,
    /// Each value, and the settings of the run that it judges.
    figures: [(f64, Settings); FIGURES.len()],
}

impl Sender {
    const fn direct(label: &'static str, cc: &'static str, stack: &'static str) -> Self {
        Self {
            label,
            cc,
            stack,
            is_tunnelled: false,
        }
    }

    fn on(&self, path: &Settings) -> Settings {
        let path = path.with("server.cc", self.cc);
        if self.is_tunnelled {
            path.with("tunnel.mode", "tecc")
        } else {
            path
        }
    }
}

pub fn sweep() -> Outcome {
    let all = measure_all(path_count(PATHS)?, cores(), measure)?;
    print_totals(&all);
    print_parts(&all);
    println!("\nThe worst paths of each figure, as arguments of `sidekick-lab run`:\n");
    for (figure, (name, _)) in FIGURES.iter().enumerate() {
        for path in worst_first(all.iter(), figure).into_iter().take(LISTED) {
            let ((value, settings), seed) = (&path.figures[figure], path.seed);
            println!("- {name}, {value:.3}: `{settings} --seed {seed} --trials 1`");
        }
    }
    Ok(())
}

fn measure(index: usize) -> Outcome<Measured> {
    let sender = &SENDERS[index % SENDERS.len()];
    let (queue, discipline, shortest, longest) = QUEUES[index % QUEUES.len()];
    let seed = 1 + index as u64;
    let rng = &mut Rng::with_seed(seed);
    // A BDP sets both a run's cost and how many packets the shortest queue holds.
    let (bdp, round_trip) = (log_uniform(rng, 30e3, 100e3), log_uniform(rng, 0.03, 0.15));
    let near_ms = 500.0 * round_trip * (0.3 + 0.6 * rng.f64());
    let link = clean_path(
        8e-6 * bdp / round_trip,
        near_ms,
        500.0 * round_trip - near_ms,
    )
    .with("server.stack", sender.stack);
    // Without jitter, the phase of two flows' packets can decide which one a full queue drops.
    let link = link.with(
        "near.jitter",
        format!("{:.1}ms", log_uniform(rng, 0.2, 3.0)),
    );
    let path = link.with_queue("near", discipline, log_uniform(rng, shortest, longest));
    let run = |settings: &Settings| settings.simulate(Variant::Assisted, seed);
    let goodput = |settings: &Settings| run(settings).map(|run| run.flow().goodput);

    let shared = sender.on(&path.lasting(SHARED_ROUNDS * round_trip)).with(
        "rivals.other.cc",
        if rng.bool() { "cubic" } else { "strict" },
    );
    let pair = run(&shared)?;

    let clean = path.lasting(ALONE_ROUNDS * round_trip);
    let [cubic, stock] = BASELINES.map(|cc| goodput(&clean.with("server.cc", cc)));
    let alone = sender.on(&clean);
    let of_cubic = ratio(goodput(&alone)?, cubic?.max(stock?));

    let lossy = clean.with("near.loss", format!("{:.2}%", log_uniform(rng, 0.5, 2.0)));
    let stock = goodput(&lossy.with("server.cc", "stock-cubic"))?;
    let lossy = sender.on(&lossy);
    let of_stock = ratio(goodput(&lossy)?, stock);

    let bytes = bdp * log_uniform(rng, 5.0, 40.0);
    let standard = run(&shallow_start(&link, "standard", bytes))?;
    let start = shallow_start(&link, "rapid", bytes);
    let rapid = run(&start)?;

    Ok(Measured {
        sender,
        queue,
        seed,
        figures: [
            (own_share(&pair), shared.clone()),
            (rival_share(&pair), shared.clone()),
            (steady_drop_percent(&pair), shared),
            (of_cubic, alone),
            (of_stock, lossy),
            (
                rapid.flow().seconds / standard.flow().seconds,
                start.clone(),
            ),
            (ratio(queue_drops(&rapid), queue_drops(&standard)), start),
        ],
    })
}

fn print_totals(all: &[Measured]) {
    header(&[
        "Figure",
        "Paths",
        "Median",
        "Worst tenth",
        "Worst hundredth",
        "Worst",
        "Misses",
    ]);
    for (figure, (name, target)) in FIGURES.iter().enumerate() {
        let paths = worst_first(all.iter(), figure);
        let at = |share: f64| {
            let rank = (share * (paths.len() - 1) as f64).round();
            paths[rank as usize].figures[figure].0
        };
        row(&[
            name,
            &paths.len(),
            &format!("{:.3}", at(0.5)),
            &format!("{:.3}", at(0.1)),
            &format!("{:.3}", at(0.01)),
            &target.judge(at(0.0)),
            &misses(&paths, figure),
        ]);
    }
}

fn print_parts(all: &[Measured]) {
    println!(
        "\nEach cell below has the median, the worst, and the number of paths that miss the target."
    );
    let names = FIGURES.map(|(name, _)| name);
    header(&[&["Sender", "Queue", "Paths"], &names[..FIRST_OF_RAPID]].concat());
    for sender in &SENDERS {
        for (queue, ..) in QUEUES {
            let belongs =
                |path: &&Measured| (path.sender.label, path.queue) == (sender.label, queue);
            let paths: Vec<_> = all.iter().filter(belongs).collect();
            if !paths.is_empty() {
                let cells = (0..FIRST_OF_RAPID).map(|figure| cell(&paths, figure));
                let cells = cells.collect::<Vec<_>>().join(" | ");
                row(&[&sender.label, &queue, &paths.len(), &cells]);
            }
        }
    }
    header(&[&["Stack", "Paths"], &names[FIRST_OF_RAPID..]].concat());
    for stack in ["quiche", "tquic"] {
        let paths: Vec<_> = all
            .iter()
            .filter(|path| path.sender.stack == stack)
            .collect();
        if !paths.is_empty() {
            let [time, drops] = [0, 1].map(|next| cell(&paths, FIRST_OF_RAPID + next));
            row(&[&stack, &paths.len(), &time, &drops]);
        }
    }
}

fn cell(paths: &[&Measured], figure: usize) -> String {
    let median = quantile(paths.iter().map(|path| path.figures[figure].0), 0.5);
    let worst = worst_first(paths.iter().copied(), figure)[0].figures[figure].0;
    match misses(paths, figure) {
        0 => format!("{median:.2}, {worst:.2}, 0"),
        misses => format!("{median:.2}, {worst:.2}, **{misses}**"),
    }
}

fn margin(path: &Measured, figure: usize) -> f64 {
    FIGURES[figure].1.margin(path.figures[figure].0)
}

fn misses(paths: &[&Measured], figure: usize) -> usize {
    paths
        .iter()
        .filter(|path| margin(path, figure) < 0.0)
        .count()
}

fn worst_first<'a>(paths: impl Iterator<Item = &'a Measured>, figure: usize) -> Vec<&'a Measured> {
    let mut paths: Vec<_> = paths.collect();
    paths.sort_by(|a, b| margin(a, figure).total_cmp(&margin(b, figure)));
    paths
}
