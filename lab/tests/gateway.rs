//! What the simulated proxy passes on to an endpoint: ECN marks, and word of other traffic.

use sidekick_lab::{Run, Scenario, Variant, simulate};

/// A path for each kind of repair, and the counter that shows it at work.
const REPAIRS: [(&str, &str); 2] = [
    ("near.delay=1ms far.delay=25ms", "/packrat/repaired"),
    ("near.delay=25ms far.delay=5ms", "/packrat/decoded"),
];

fn run(name: &str, changes: &[&str]) -> Run {
    let mut scenario = Scenario::named(name).expect("the scenario is built in");
    for change in changes.iter().flat_map(|line| line.split_whitespace()) {
        let (key, value) = change.split_once('=').expect("a change has a value");
        scenario.set(key, value).expect("the change is valid");
    }
    let trials = simulate(&scenario, Variant::Assisted, [1]);
    trials.expect("every byte arrives intact").runs.remove(0)
}

fn counter(run: &Run, name: &str) -> f64 {
    let stats = run.flow().assist.as_ref().expect("assistance is on");
    let count = stats.pointer(name).and_then(|count| count.as_f64());
    count.expect("the counter is in the statistics")
}

/// Downloads over a lossy near link. Returns the marks that the sender heard of, and those made.
fn marks(bottleneck: &str, (path, repairs): (&str, &str)) -> (u64, u64) {
    let lossy = "work.direction=down work.size=8MB near.loss=3% server.cc=cubic";
    let run = run("wifi", &[lossy, bottleneck, path]);
    let sender = &run.flow().ecn.as_ref().expect("the simulator reports it")["server"];
    assert_eq!(sender["state"], "capable", "{path}: {sender}");
    assert!(counter(&run, repairs) > 50.0, "{path}");
    let reported = sender["reported_ce"].as_u64().expect("it is a count");
    (reported, run.path.ce_marks())
}

#[test]
fn marks_from_beyond_the_proxy_outlive_the_near_links_loss() {
    let far = "near.rate=100mbit far.rate=10mbit far.queue=8bdp far.discipline=codel far.ecn=mark";
    for repair in REPAIRS {
        let (reported, made) = marks(far, repair);
        assert!(made >= 5 && reported >= made, "{reported} of {made}");
    }
}

#[test]
fn the_near_queues_marks_count_whichever_packet_they_fall_on() {
    let near =
        "far.rate=100mbit near.rate=10mbit near.queue=8bdp near.discipline=codel near.ecn=mark";
    for repair in REPAIRS {
        let (reported, made) = marks(near, repair);
        // The link loses a few packets after the queue has marked them.
        assert!(
            made >= 5 && (made * 9 / 10..=made).contains(&reported),
            "{reported} of {made}"
        );
    }
}

#[test]
fn an_endpoint_hears_of_a_rival_in_proportion_and_of_nobody_when_alone() {
    let shared = run(
        "fair-down-near",
        &["rivals.cubic.cc=stock-cubic work.size= work.time_limit=10s"],
    );
    let heard =
        counter(&shared, "/packrat/neighbour_bytes") / counter(&shared, "/packrat/own_bytes");
    let rivals: u64 = shared.flows[1..].iter().map(|flow| flow.bytes).sum();
    let carried = rivals as f64 / shared.flow().bytes as f64;
    assert!(
        (0.75..1.25).contains(&(heard / carried)),
        "{heard} against {carried}"
    );
    for (direction, name) in [("down", "packrat"), ("up", "robin")] {
        let alone = run(
            "lte",
            &["work.size=2MB", &format!("work.direction={direction}")],
        );
        // A message from before the session began is not yet known to be the flow's.
        assert!(counter(&alone, &format!("/{name}/neighbour_bytes")) < 200.0);
    }
}
