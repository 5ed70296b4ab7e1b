//! Unmodified programs through `sidekick tunnel up`, on real sockets.

use serde_json::Value;
use sidekick_lab::{Run, Scenario, Trials, Variant};

use crate::Outcome;
use crate::field::RealRuns;
use crate::table::{at_least, at_most, goodput, header, quantile, row, scenario};

const PATHS: [&str; 7] = [
    "satellite",
    "lte",
    "leo",
    "bursty",
    "geo-lossy",
    "wifi",
    "cellular",
];

type Changes<'a> = &'a [(&'a str, &'a str)];

const UP: (&str, &str) = ("tunnel.program", "up");
const KCPTUN: (&str, &str) = ("tunnel.program", "kcptun");
const LOSSLESS: (&str, &str) = ("near.loss", "0%");
/// ngtcp2's client with no tunnel.
const DIRECT: Changes = &[("tunnel.forward", "true"), ("client.assist", "off")];

pub fn downloads() -> Outcome {
    let mut runner = RealRuns::new()?;
    header(&[
        "curl, TCP CUBIC",
        "Lossless",
        "Tunnel",
        "Of lossless",
        "kcptun",
        "Of kcptun",
        "Bytes, of kcptun's",
    ]);
    for name in PATHS {
        let mut run = |changes| measure(&mut runner, name, changes, Variant::TcpCubic);
        let (lossless, tunnel, kcptun) = (run(&[LOSSLESS])?, run(&[UP])?, run(&[KCPTUN])?);
        row(&[
            &format!("`{name}`"),
            &goodput(&lossless),
            &goodput(&tunnel),
            &at_least(tunnel.ratio_to(&lossless), 0.75),
            &goodput(&kcptun),
            &at_least(tunnel.ratio_to(&kcptun), 1.0),
            &at_most(link_bytes(&tunnel) / link_bytes(&kcptun), 1.0),
        ]);
    }
    let titles = ["curl, TCP BBR", "No tunnel"];
    beside_direct(&mut runner, titles, &[], Variant::TcpBbr, 0.85)
}

pub fn quic_downloads() -> Outcome {
    // With no offloads to join its packets, each costs CPU time in five programs.
    let mut runner = RealRuns::new()?.with_tunnel_cost(2.0);
    let (titles, direct) = (["ngtcp2 from Caddy", "Lossless"], [DIRECT, &[LOSSLESS]]);
    beside_direct(
        &mut runner,
        titles,
        &direct.concat(),
        Variant::Assisted,
        0.75,
    )
}

fn beside_direct(
    runner: &mut RealRuns,
    titles: [&str; 2],
    direct: Changes,
    variant: Variant,
    target: f64,
) -> Outcome {
    header(&[titles[0], titles[1], "Tunnel", "Ratio"]);
    for name in PATHS {
        let direct = measure(runner, name, direct, variant)?;
        let tunnel = measure(runner, name, &[UP], variant)?;
        let ratio = at_least(tunnel.ratio_to(&direct), target);
        row(&[
            &format!("`{name}`"),
            &goodput(&direct),
            &goodput(&tunnel),
            &ratio,
        ]);
    }
    runner.print_lateness();
    Ok(())
}

pub fn sharing() -> Outcome {
    let mut runner = RealRuns::new()?;
    let mut run = |name, changes: Changes| measure(&mut runner, name, changes, Variant::TcpCubic);
    header(&["Beside a download by curl over TCP CUBIC", "Measured"]);
    let clean = run("lte", &[UP, LOSSLESS])?.ratio_to(&run("lte", &[LOSSLESS])?);
    row(&[
        &"Its rate on `lte` without loss, of that with no tunnel",
        &at_least(clean, 0.9),
    ]);

    let calls = run("lte", &[UP, ("tunnel.call", "true")])?;
    let ((lost, busy), (_, idle)) = (call(&calls, "call"), call(&calls, "idle_call"));
    row(&[
        &"A call on `lte`: packets lost, %",
        &at_most(100.0 * lost, 0.1),
    ]);
    let name =
        format!("The 99th percentile of its round trip over the idle link's {idle:.0} ms, ms");
    row(&[&name, &at_most(busy - idle, 60.0)]);

    let neighbour = [
        UP,
        ("rivals.tcp.tcp", "cubic"),
        ("rivals.tcp.lossless", "true"),
        ("work.time_limit", "20s"),
    ];
    for (name, loss) in [("with", &[][..]), ("without", &[LOSSLESS])] {
        let shared = run("lte", &[&neighbour, loss].concat())?;
        let share = shared
            .quartiles(|run| run.flows[1].goodput / (run.flows[1].goodput + run.flow().goodput));
        let name =
            format!("The share of a loss-free CUBIC flow outside the tunnel, on `lte` {name} loss");
        row(&[&name, &at_least(share.median, 0.3)]);
    }
    runner.print_lateness();
    Ok(())
}

fn measure(
    runner: &mut RealRuns,
    name: &str,
    changes: Changes,
    variant: Variant,
) -> Outcome<Trials> {
    let [trials] = runner.run(&path(name, changes)?, [variant])?;
    Ok(trials)
}

/// A path with no proxy. One that has a size runs for ten seconds instead, as the field paths do.
fn path(name: &str, changes: Changes) -> Outcome<Scenario> {
    let common = [
        ("server.program", "caddy"),
        ("server.cc", "cubic"),
        ("proxy.absent", "true"),
    ];
    let mut path = scenario(name, &[&common, changes].concat())?;
    if path.work.size.take().is_some() {
        path.set("work.time_limit", "10s")?;
    }
    Ok(path)
}

/// The bytes on the near link, in both directions, for each byte of the body.
fn link_bytes(trials: &Trials) -> f64 {
    let cost = |run: &Run| {
        let flow = run.flow();
        (flow.up.total().bytes + flow.down.total().bytes) as f64 / flow.bytes as f64
    };
    trials.quartiles(cost).median
}

/// The share of a call's packets that were lost, and the 99th percentile of the others' round
/// trips in milliseconds, over all trials.
fn call(trials: &Trials, name: &str) -> (f64, f64) {
    let calls = || {
        trials
            .runs
            .iter()
            .filter_map(|run| Some(&run.flow().tunnel.as_ref()?[name]))
    };
    let times = || {
        calls()
            .filter_map(|call| call["seconds"].as_array())
            .flatten()
    };
    let sent: f64 = calls().filter_map(|call| call["sent"].as_f64()).sum();
    let p99 = quantile(times().filter_map(Value::as_f64), 0.99);
    (1.0 - times().count() as f64 / sent, 1e3 * p99)
}
