//! Our senders beside a textbook CUBIC flow, on every kind of bottleneck.

use sidekick_lab::{Run, Scenario, Variant, simulate};

/// A clean link of 12 Mbit/s and 74 ms, with no proxy.
const CLEAN: &str = "proxy.absent=true near.rate=12mbit near.delay=22ms near.jitter=1ms \
    near.loss=0% far.rate=100mbit far.delay=15ms";
const QUEUES: [&str; 5] = [
    "near.queue=0.3bdp",
    "near.queue=2bdp",
    "near.queue=4bdp near.discipline=codel",
    "near.queue=4bdp near.discipline=red",
    "near.queue=1bdp near.discipline=policer",
];

fn run(name: &str, changes: &[&str]) -> Run {
    let mut scenario = Scenario::named(name).expect("the scenario is built in");
    let shared = "work.direction=down work.size= work.time_limit=20s rivals.other.cc=strict \
        rivals.other.lossless=true";
    for change in [shared]
        .iter()
        .chain(changes)
        .flat_map(|line| line.split_whitespace())
    {
        let (key, value) = change.split_once('=').expect("a change has a value");
        scenario.set(key, value).expect("the change is valid");
    }
    let trials = simulate(&scenario, Variant::Assisted, [1]);
    trials.expect("every byte arrives intact").runs.remove(0)
}

#[track_caller]
fn assert_shares(run: &Run, most_drops: f64, case: &str) {
    let share = run.flow().goodput / (run.flow().goodput + run.flows[1].goodput);
    let drops = run.flow().steady_drops.share();
    assert!(
        (0.3..0.7).contains(&share) && drops.0 < most_drops,
        "{case}: share {share}, drops {drops}"
    );
}

#[test]
fn with_no_proxy_each_sender_leaves_a_rival_its_share() {
    for sender in ["server.cc=auto", "server.cc=bbr server.stack=tquic"] {
        for queue in QUEUES {
            let run = run("wifi", &[CLEAN, sender, queue]);
            assert_shares(&run, 0.02, &format!("{sender} {queue}"));
        }
    }
}

#[test]
fn an_assisted_flow_gives_way_when_the_proxy_shows_it_over_its_share() {
    let codel = "near.queue=4bdp near.discipline=codel server.cc=strict";
    let run = run("lte", &[codel]);
    assert_shares(&run, 0.04, codel);
    let stats = run.flow().assist.as_ref().expect("assistance is on");
    assert!(stats["packrat"]["loss_reasons"]["over_share"].as_u64() > Some(0));
}
