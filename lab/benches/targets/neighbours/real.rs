//! Real sockets on one link of 12 Mbit/s and 74 ms, beside the kernel's TCP and beside ngtcp2.

use sidekick_lab::Run;

use super::{
    ALONE, BASELINES, DROPS, LOSSY, RAPID_DROPS, RAPID_TIME, SHARE, Target, clean_path,
    queue_drops, shallow_start, steady_drop_percent,
};
use crate::Outcome;
use crate::field::RealRuns;
use crate::near_sharing::{own_share, smaller_share};
use crate::settings::Settings;
use crate::sweep::{path_count, ratio};
use crate::table::{header, quantile, row};

const TRIALS: usize = 3;
const SHARED_SECONDS: f64 = 20.0;
const ALONE_SECONDS: f64 = 10.0;

const SENDERS: [&str; 2] = ["auto", "bbr"];
/// A label, and the key of a rival that makes it so, with its value.
const RIVALS: [(&str, &str, &str); 2] = [
    ("TCP CUBIC", "rivals.other.tcp", "cubic"),
    ("ngtcp2", "rivals.other.program", "ngtcp2"),
];
/// Each discipline with its queue or bucket in BDPs. 0.3 BDP is 22 ms.
const QUEUES: [(&str, f64); 7] = [
    ("tail-drop", 0.3),
    ("codel", 4.0),
    ("tail-drop", 0.1),
    ("tail-drop", 1.0),
    ("tail-drop", 4.0),
    ("red", 4.0),
    ("policer", 1.0),
];
const LOSSES: [&str; 3] = ["0.5%", "1%", "2%"];
const BODY_BYTES: [f64; 2] = [1e6, 5e6];

/// A label, and the path that it stands for.
type Link = (String, Settings);

pub fn real() -> Outcome {
    let path = clean_path(12.0, 22.0, 15.0);
    let queues = QUEUES[..path_count(QUEUES.len())?].iter();
    let clean: Vec<Link> = queues
        .map(|&(discipline, bdps)| {
            let label = format!("`{discipline}`, {bdps} BDP");
            (label, path.with_queue("near", discipline, bdps))
        })
        .collect();
    let lossy: Vec<Link> = LOSSES[..path_count(LOSSES.len())?]
        .iter()
        .map(|&loss| {
            let path = path.with_queue("near", "tail-drop", 1.0);
            (loss.into(), path.with("near.loss", loss))
        })
        .collect();

    let mut runner = RealRuns::new()?;
    sharing(&mut runner, &clean)?;
    alone(&mut runner, "Alone", &clean, &BASELINES, ALONE)?;
    alone(
        &mut runner,
        "Alone at random loss",
        &lossy,
        &["stock-cubic"],
        LOSSY,
    )?;
    slow_starts(&mut runner, &path)?;
    runner.print_lateness();
    Ok(())
}

fn sharing(runner: &mut RealRuns, links: &[Link]) -> Outcome {
    let (mut labels, mut paths) = (Vec::new(), Vec::new());
    for (queue, path) in links {
        for sender in SENDERS {
            for (rival, key, value) in RIVALS {
                labels.push((queue, sender, rival));
                let path = path.lasting(SHARED_SECONDS).with("server.cc", sender);
                paths.push(path.with(key, value));
            }
        }
    }
    let results = runner.run_each(&paths, TRIALS)?;
    header(&[
        "Queue",
        "Sender",
        "Rival",
        "Ours",
        "The rival's",
        "Our share",
        "Smaller share, worst run",
        "Our queue drops, %, worst run",
    ]);
    for ((queue, sender, rival), runs) in labels.into_iter().zip(results) {
        row(&[
            queue,
            &format!("`{sender}`"),
            &rival,
            &format!("{:.2}", median(&runs, |run| run.flows[0].goodput)),
            &format!("{:.2}", median(&runs, |run| run.flows[1].goodput)),
            &format!("{:.2}", median(&runs, own_share)),
            &SHARE.judge(quantile(runs.iter().map(smaller_share), 0.0)),
            &DROPS.judge(quantile(runs.iter().map(steady_drop_percent), 1.0)),
        ]);
    }
    Ok(())
}

/// Each sender against the best of `baselines`.
fn alone(
    runner: &mut RealRuns,
    title: &str,
    links: &[Link],
    baselines: &[&str],
    target: Target,
) -> Outcome {
    let controllers = [baselines, &SENDERS].concat();
    let mut paths = Vec::new();
    for (_, path) in links {
        let path = path.lasting(ALONE_SECONDS);
        paths.extend(controllers.iter().map(|cc| path.with("server.cc", cc)));
    }
    let results = runner.run_each(&paths, TRIALS)?;

    let names = controllers.iter().map(|cc| format!("`{cc}`"));
    let ratios = SENDERS.map(|cc| format!("`{cc}`, ratio"));
    let columns: Vec<_> = [title.to_owned()]
        .into_iter()
        .chain(names)
        .chain(ratios)
        .collect();
    header(&columns.iter().map(String::as_str).collect::<Vec<_>>());
    for ((label, _), results) in links.iter().zip(results.chunks(controllers.len())) {
        let goodputs = results
            .iter()
            .map(|runs| median(runs, |run| run.flow().goodput));
        let goodputs: Vec<_> = goodputs.collect();
        let (theirs, ours) = goodputs.split_at(baselines.len());
        let best = theirs.iter().copied().fold(0.0, f64::max);
        let mut cells: Vec<_> = goodputs.iter().map(|mbit| format!("{mbit:.2}")).collect();
        cells.extend(ours.iter().map(|mbit| target.judge(ratio(*mbit, best))));
        row(&[label, &cells.join(" | ")]);
    }
    Ok(())
}

fn slow_starts(runner: &mut RealRuns, path: &Settings) -> Outcome {
    let pair = |bytes| ["standard", "rapid"].map(|kind| shallow_start(path, kind, bytes));
    let results = runner.run_each(BODY_BYTES.map(pair).as_flattened(), TRIALS)?;
    header(&[
        "Behind 0.1 BDP",
        "`standard`, s",
        "`rapid`, s",
        "Ratio",
        "`standard` drops",
        "`rapid` drops",
        "Ratio",
    ]);
    for (bytes, pair) in BODY_BYTES.iter().zip(results.chunks(2)) {
        let times = [0, 1].map(|kind| median(&pair[kind], |run| run.flow().seconds));
        let drops = [0, 1].map(|kind| median(&pair[kind], queue_drops));
        row(&[
            &format!("{} MB", bytes / 1e6),
            &format!("{:.2}", times[0]),
            &format!("{:.2}", times[1]),
            &RAPID_TIME.judge(ratio(times[1], times[0])),
            &drops[0],
            &drops[1],
            &RAPID_DROPS.judge(ratio(drops[1], drops[0])),
        ]);
    }
    Ok(())
}

fn median(runs: &[Run], figure: impl Fn(&Run) -> f64) -> f64 {
    quantile(runs.iter().map(figure), 0.5)
}
