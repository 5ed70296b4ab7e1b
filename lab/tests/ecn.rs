//! ECN in the simulator: links that mark, and links that bleach, remark or drop marks.

use serde_json::Value;
use sidekick_lab::{Ending, Run, Scenario, Variant, simulate};

type Changes<'a> = &'a [(&'a str, &'a str)];

/// The settings that make each kind of endpoint the sender, and its name in the results.
const SENDERS: [((&str, &str), &str); 3] = [
    (("server.stack", "quiche"), "server"),
    (("server.stack", "tquic"), "server"),
    (("work.direction", "up"), "client"),
];

const MARKING: [(&str, &str); 2] = [("near.discipline", "codel"), ("near.ecn", "mark")];

/// A transfer with a clean bottleneck of 10 Mbit/s on the near link.
fn run(name: &str, changes: &[Changes]) -> Run {
    let mut scenario = Scenario::named(name).expect("the scenario is built in");
    let clean = [
        ("work.size", "6MB"),
        ("near.rate", "10mbit"),
        ("near.loss", "0%"),
        ("near.queue", "8bdp"),
        ("client.cc", "cubic"),
        ("server.cc", "cubic"),
    ];
    for (key, value) in clean.iter().chain(changes.iter().copied().flatten()) {
        scenario.set(key, value).expect("the key exists");
    }
    let trials = simulate(&scenario, Variant::Assisted, [1]);
    let run = trials.expect("the run is sound").runs.remove(0);
    assert_ne!(run.flow().ending, Ending::Failed);
    run
}

fn ecn<'a>(run: &'a Run, end: &str) -> &'a Value {
    &run.flow().ecn.as_ref().expect("the simulator reports it")[end]
}

#[track_caller]
fn assert_marks_answered(run: &Run, sender: &str) {
    let stats = ecn(run, sender);
    assert_eq!(stats["state"], "capable", "{stats}");
    assert!(stats["reported_ce"].as_u64() > Some(0), "{stats}");
    // A sender that ignored them would have nearly every packet marked.
    assert!(run.path.ce_marks() < 700, "{stats}");
    assert!(run.flow().goodput > 6.0, "{}", run.flow().goodput);
}

#[test]
fn marks_take_the_place_of_drops() {
    for (setting, sender) in SENDERS {
        for discipline in ["codel", "fq-codel", "red"] {
            let run = run(
                "wifi",
                &[&MARKING, &[setting, ("near.discipline", discipline)]],
            );
            assert_marks_answered(&run, sender);
            // Bare ACKs and a proxy's messages are not ECN-capable, so the queue may drop those.
            // A few packets are then sent again needlessly.
            let resent = run.flow().retransmissions.map(|resent| resent.total);
            let is_rare = resent.is_some_and(|resent| resent <= 3);
            assert!(is_rare, "{setting:?} {discipline}: {resent:?}");
        }
    }
}

#[test]
fn thinned_acks_carry_every_mark() {
    for policy in ["tack", "rare"] {
        let thinned = [("client.ack_policy", policy), ("server.ack_policy", policy)];
        let run = run("wifi", &[&MARKING, &thinned]);
        assert_marks_answered(&run, "server");
        assert_eq!(ecn(&run, "server")["reported_ce"], run.path.ce_marks());
    }
}

#[test]
fn held_gaps_keep_the_counts_valid_and_hide_no_mark() {
    let lossy = [
        ("near.rate", "50mbit"),
        ("near.loss", "4%"),
        ("far.rate", "10mbit"),
        ("far.queue", "8bdp"),
        ("far.discipline", "codel"),
        ("far.ecn", "mark"),
    ];
    for stack in ["quiche", "tquic"] {
        let run = run("wifi", &[&lossy, &[("server.stack", stack)]]);
        assert!(run.repair_share().0 > 0.02);
        assert_marks_answered(&run, "server");
        assert_eq!(ecn(&run, "server")["reported_ce"], run.path.ce_marks());
    }
}

#[test]
fn a_marked_flow_shares_with_one_that_is_dropped() {
    for stack in ["quiche", "tquic"] {
        let shared = [
            ("server.stack", stack),
            ("rivals.cubic.cc", "strict"),
            ("work.size", ""),
            ("work.time_limit", "20s"),
        ];
        let run = run("fair-down-near", &[&MARKING, &shared]);
        let share = run.flow().goodput / (run.flow().goodput + run.flows[1].goodput);
        assert!((0.3..0.7).contains(&share), "{stack}: {share}");
        assert!(run.path.ce_marks() > 0 && run.path.drops().0 > 0);
    }
}

#[test]
fn a_faulty_path_turns_marking_off_and_costs_little() {
    for (setting, sender) in SENDERS {
        let short = [setting, ("work.size", "1MB")];
        let sound = run("wifi", &[&short]);
        for (fault, failure) in [
            ("bleach", "no-counts"),
            ("remark", "remarked"),
            ("drop", "dropped"),
        ] {
            let run = run("wifi", &[&short, &[("far.ecn", fault)]]);
            assert_eq!(ecn(&run, sender)["failure"], failure, "{setting:?}");
            assert!(ecn(&run, sender)["sent_ect0"].as_u64() <= Some(5));
            let (seconds, best) = (run.flow().seconds, sound.flow().seconds);
            assert!(
                seconds < 1.15 * best,
                "{setting:?} {fault}: {seconds} against {best}"
            );
        }
    }
}

#[test]
fn nothing_is_marked_unless_both_ends_and_the_controller_take_part() {
    for (setting, state) in [
        (("server.ecn", "false"), "off"),
        (("server.cc", "stock-cubic"), "off"),
        (("client.ecn", "false"), "failed"),
    ] {
        let run = run("wifi", &[&MARKING, &[setting, ("work.size", "2MB")]]);
        assert_eq!(ecn(&run, "server")["state"], state, "{setting:?}");
        assert_eq!(run.path.ce_marks(), 0);
    }
}

#[test]
fn marks_from_inside_and_before_a_tunnel_reach_the_inner_sender() {
    let before = [
        ("far.rate", "8mbit"),
        ("far.queue", "8bdp"),
        ("far.discipline", "codel"),
        ("far.ecn", "mark"),
    ];
    for mode in ["stream", "datagram", "reliable", "tecc"] {
        for bottleneck in [&MARKING[..], &before] {
            let run = run(
                "tunnel",
                &[bottleneck, &[("tunnel.mode", mode), ("work.size", "3MB")]],
            );
            let stats = ecn(&run, "server");
            assert_eq!(stats["state"], "capable", "{mode}: {stats}");
            assert!(stats["reported_ce"].as_u64() > Some(0), "{mode}: {stats}");
        }
    }
}

#[test]
fn a_tunnel_keeps_marks_through_repairs_and_over_a_path_that_drops_them() {
    let faulty = [
        ("near.loss", "5%"),
        ("near.ecn", "drop"),
        ("work.size", "2MB"),
    ];
    let run = run("tunnel", &[&faulty]);
    let outer = &run.flow().tunnel.as_ref().expect("it is tunnelled")["server"];
    assert!(outer["repaired"].as_u64() > Some(20), "{outer}");
    assert_eq!(outer["ecn"]["failure"], "dropped");
    assert_eq!(ecn(&run, "server")["state"], "capable");
}

#[test]
fn a_queue_that_cannot_mark_is_refused() {
    let mut scenario = Scenario::named("wifi").expect("the scenario is built in");
    let result = scenario.set("near.ecn", "mark");
    let result = result.and_then(|()| simulate(&scenario, Variant::Assisted, [1]).map(drop));
    assert!(result.is_err_and(|error| error.to_string().contains("near.discipline")));
}
