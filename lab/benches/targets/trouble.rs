//! Transfers beside a lying proxy, through faults, and under a flood.

use std::time::Duration;

use fastrand::Rng;
use sidekick_lab::{Ending, Fault, Share, Trials, Variant, simulate};

use crate::Outcome;
use crate::table::{at_least, header, row, scenario};

const SEEDS: std::ops::RangeInclusive<u64> = 1..=5;
const FAULTS: u64 = 100;
const FAULT_KINDS: [&str; 4] = [
    "Proxy killed",
    "Proxy restarted",
    "Port rebound",
    "Link flap",
];
const LIES: [(&str, Fault); 5] = [
    ("2% false losses", Fault::FalseLosses(Share(0.02))),
    ("30% false losses", Fault::FalseLosses(Share(0.3))),
    ("False receipts", Fault::FalseReceipts),
    ("Corrupt repairs", Fault::CorruptRepairs),
    ("Replays", Fault::Replays),
];

pub fn simulated() -> Outcome {
    lies()?;
    faults()?;
    flood()
}

fn lies() -> Outcome {
    let mut columns = vec!["Path, loss, sender"];
    columns.extend(LIES.map(|(name, _)| name));
    header(&columns);
    for (path, sender) in [("upload", "client.cc"), ("wifi", "server.cc")] {
        for (loss, cc) in [("0%", "cubic"), ("2%", "cubic"), ("2%", "bbr")] {
            let changes = [("work.size", "4MB"), ("near.loss", loss), (sender, cc)];
            let scenario = scenario(path, &changes)?;
            let unassisted = simulate(&scenario, Variant::Unassisted, SEEDS)?;
            let mut cells = vec![format!("`{path}`, {loss}, `{cc}`")];
            for (name, lie) in LIES {
                let trials = lie.simulate(&scenario, SEEDS)?;
                if trials.count(Ending::Complete) < trials.runs.len() {
                    return Err(format!("{name} stalled a transfer on {}", cells[0]).into());
                }
                cells.push(at_least(trials.ratio_to(&unassisted), 0.8));
            }
            row(&cells.iter().map(|cell| cell as _).collect::<Vec<_>>());
        }
    }
    Ok(())
}

fn faults() -> Outcome {
    header(&["Fault", "Transfers", "Complete and intact (target: all)"]);
    for (kind, name) in FAULT_KINDS.into_iter().enumerate() {
        let seeds = (0..FAULTS).skip(kind).step_by(FAULT_KINDS.len());
        let (count, mut complete) = (seeds.clone().count(), 0);
        for seed in seeds {
            complete += fault(kind, seed)?.count(Ending::Complete);
        }
        let verdict = if complete == count { "" } else { " **missed**" };
        row(&[&name, &count, &format!("{complete}{verdict}")]);
    }
    Ok(())
}

/// The seed chooses the path and the moment, which is before the transfer can have ended.
fn fault(kind: usize, seed: u64) -> Outcome<Trials> {
    let mut random = Rng::with_seed(seed);
    let path = ["upload", "wifi", "cellular"][random.usize(..3)];
    let mut scenario = scenario(path, &[("work.size", "2MB")])?;
    let at = Duration::from_millis(random.u64(100..800));
    let trouble = match kind {
        0 | 1 => {
            scenario.proxy.kill_at = Some(at);
            scenario.proxy.restart_at = (kind == 1).then(|| at + at.mul_f64(random.f64()));
            return Ok(simulate(&scenario, Variant::Assisted, [seed])?);
        }
        2 => Fault::Rebind(at),
        _ => Fault::Outage {
            from: at,
            until: at + Duration::from_millis(random.u64(10..3000)),
        },
    };
    Ok(trouble.simulate(&scenario, [seed])?)
}

fn flood() -> Outcome {
    let scenario = scenario("wifi", &[("work.size", "10MB")])?;
    let calm = simulate(&scenario, Variant::Assisted, SEEDS)?;
    let flooded = Fault::Flood.simulate(&scenario, SEEDS)?;
    header(&["Flood", "Mbit/s", "Without it", "Ratio"]);
    let [with, without] = [&flooded, &calm].map(|trials| format!("{:.2}", trials.goodput().median));
    row(&[
        &"Download on `wifi`",
        &with,
        &without,
        &at_least(flooded.ratio_to(&calm), 0.8),
    ]);
    Ok(())
}
