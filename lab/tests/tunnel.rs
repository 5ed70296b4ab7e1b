//! The tunnel and TECC in the simulator: the main targets, on few seeds and with margins.

use std::path::Path;

use sidekick_lab::{Ending, Run, Scenario, Variant, simulate};

fn runs(changes: &[(&str, &str)], seeds: u64) -> Vec<Run> {
    let mut scenario = Scenario::named("tunnel").expect("the scenario is built in");
    for (key, value) in changes {
        scenario.set(key, value).expect("the key exists");
    }
    let trials = simulate(&scenario, Variant::Assisted, 1..=seeds);
    trials.expect("the runs are sound").runs
}

/// The run with the median goodput of three, since a loss in the first flight slows one in ten.
fn run(changes: &[(&str, &str)]) -> Run {
    let mut runs = runs(changes, 3);
    runs.sort_by(|a, b| a.flow().goodput.total_cmp(&b.flow().goodput));
    runs.swap_remove(1)
}

/// The median of nine seeds, since the 95th percentile varies threefold among them.
fn queue_delay(changes: &[(&str, &str)], end: &str) -> f64 {
    let delay = |run: &Run| {
        let ends = run.flow().tunnel.as_ref().expect("it is tunnelled");
        ends[end]["queue_delay_p95_seconds"]
            .as_f64()
            .expect("it is a number")
    };
    let mut delays: Vec<_> = runs(changes, 9).iter().map(delay).collect();
    delays.sort_by(f64::total_cmp);
    delays[4]
}

#[test]
fn tecc_keeps_the_link_full_and_the_queue_shorter_from_any_sender() {
    for (sender, entrance) in [
        (("server.stack", "quiche"), "server"),
        (("server.stack", "tquic"), "server"),
        (("work.direction", "up"), "client"),
    ] {
        let tecc = run(&[sender]);
        let reliable = [
            sender,
            ("tunnel.mode", "reliable"),
            // Otherwise `bbr` slows for the repaired packets, and so builds no queue.
            ("tunnel.in_order", "true"),
            // A coded tunnel has an AQM, which keeps its queue short with no help from the sender.
            ("tunnel.coded", "false"),
            ("server.cc", "bbr"),
            ("client.cc", "bbr"),
        ];
        assert!(
            tecc.flow().goodput > 7.0,
            "{sender:?}: {}",
            tecc.flow().goodput
        );
        let ratio = queue_delay(&[sender], entrance) / queue_delay(&reliable, entrance);
        assert!(ratio < 0.75, "{sender:?}: {ratio}");
        assert!(
            tecc.flow()
                .retransmissions
                .is_some_and(|repeats| repeats.needless < 80),
            "{sender:?}"
        );
    }
}

#[test]
fn a_lying_client_cannot_double_the_rate() {
    let rate = |run: Run| run.path.far_down.packets as f64 / run.flow().seconds;
    assert!(rate(run(&[("tunnel.exaggeration", "100")])) < 2.0 * rate(run(&[])));
}

#[test]
fn tecc_shares_a_congested_far_link() {
    let shared = run(&[
        ("work.size", ""),
        ("work.time_limit", "30s"),
        ("near.rate", "100mbit"),
        ("far.rate", "5mbit"),
        ("far.queue", "1bdp"),
        ("server.cc", "cubic"),
        ("rivals.plain.cc", "cubic"),
        ("rivals.plain.lossless", "true"),
    ]);
    assert!(shared.fairness() > 0.8, "{}", shared.fairness());
}

#[test]
fn a_trace_sets_the_rate_and_an_outage_is_survived() {
    // 12 Mbit/s for a second, then nothing for two.
    let millis: String = (1..=1000)
        .chain([3000])
        .map(|at| format!("{at}\n"))
        .collect();
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("outage.trace");
    std::fs::write(&path, millis).expect("the folder is writable");
    let run = run(&[
        ("near.trace", &path.display().to_string()),
        ("near.rate", "100mbit"),
        ("work.size", "5MB"),
    ]);
    assert_eq!(run.flow().ending, Ending::Complete);
    assert!(
        (0.8..4.0).contains(&run.flow().goodput),
        "{}",
        run.flow().goodput
    );
}
