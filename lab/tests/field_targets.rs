//! Guards the results on the field paths and on shared near bottlenecks, with margins.
//! `scripts/bench` measures the targets themselves.

use sidekick_lab::{Run, Scenario, Trials, Variant, simulate};

fn run(name: &str, changes: &str, variant: Variant) -> Trials {
    let mut scenario = Scenario::named(name).expect("the scenario is built in");
    for change in changes.split_whitespace() {
        let (key, value) = change.split_once('=').expect("a change has a value");
        scenario.set(key, value).expect("the change is valid");
    }
    simulate(&scenario, variant, 1..=5).expect("every byte arrives intact")
}

fn counter(run: &Run, name: &str) -> f64 {
    let stats = run.flow().assist.as_ref().expect("assistance is on");
    let count = stats.pointer(name).and_then(|count| count.as_f64());
    count.expect("the counter is in the statistics")
}

#[test]
fn downloads_from_a_strict_sender_come_near_lossless_within_the_limit_on_repairs() {
    for (name, loss, least) in [
        ("satellite", 0.1, 0.85),
        ("lte", 0.02, 0.8),
        ("leo", 0.01, 0.7),
        ("bursty", 0.03, 0.7),
        ("geo-lossy", 0.01, 0.8),
    ] {
        let [assisted, lossless] = [Variant::Assisted, Variant::Lossless]
            .map(|variant| run(name, "server.cc=strict", variant));
        assert!(assisted.ratio_to(&lossless) > least, "{name}");
        assert!(
            assisted.quartiles(|run| run.repair_share().0).median < 2.0 * loss + 0.06,
            "{name}"
        );
        let decoded = |run: &Run| {
            counter(run, "/packrat/decoded") / counter(run, "/packrat/loss_reasons/random")
        };
        assert!(assisted.quartiles(decoded).median > 0.7, "{name}");
    }
}

#[test]
fn uploads_ride_out_bursts_and_handovers() {
    for name in ["leo", "bursty"] {
        let [assisted, lossless] = [Variant::Assisted, Variant::Lossless]
            .map(|variant| run(name, "work.direction=up work.time_limit=7s", variant));
        assert!(assisted.ratio_to(&lossless) > 0.85, "{name}");
    }
}

#[test]
fn a_handover_is_named_an_outage_in_both_directions() {
    for (direction, helper) in [("down", "packrat"), ("up", "robin")] {
        let changes = format!("work.direction={direction} work.time_limit=4s");
        let name = format!("/{helper}/loss_reasons/outage");
        let outages = run("leo", &changes, Variant::Assisted).quartiles(|run| counter(run, &name));
        assert!(outages.median > 50.0, "{direction}");
    }
}

#[test]
fn a_clean_long_link_gets_next_to_no_repairs() {
    let [assisted, unassisted] =
        [Variant::Assisted, Variant::Unassisted].map(|variant| run("lte", "near.loss=0%", variant));
    assert!(assisted.quartiles(|run| run.repair_share().0).upper < 0.005);
    assert!(assisted.ratio_to(&unassisted) > 0.97);
}

#[test]
fn loss_in_one_direction_only_is_repaired_too() {
    let changes = "server.cc=strict near.up_loss=0% work.size=10MB";
    let [assisted, lossless] =
        [Variant::Assisted, Variant::Lossless].map(|variant| run("satellite", changes, variant));
    assert!(assisted.ratio_to(&lossless) > 0.8);
}

#[test]
fn a_lossy_policer_or_short_queue_is_shared_with_a_loss_free_flow() {
    for bottleneck in [
        "near.discipline=policer near.queue=30kB",
        "near.queue=0.3bdp",
    ] {
        for work in ["work.direction=down server.cc=strict", "work.direction=up"] {
            let changes = format!(
                "near.rate=12mbit near.delay=12ms near.loss=2% work.time_limit=15s {bottleneck} {work}"
            );
            let trials = run("fair-down-near", &changes, Variant::Assisted);
            assert!(trials.fairness().median > 0.86, "{changes}");
            assert!(
                trials.quartiles(|run| run.queue_drop_share().0).median < 0.04,
                "{changes}"
            );
        }
    }
}
