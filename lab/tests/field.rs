//! Whole simulated transfers on the field paths, and the strict sender.

use sidekick_lab::{Ending, Run, Sample, Scenario, Variant, simulate, trace};

const PACKET: u64 = sidekick::MAX_DATAGRAM as u64;

fn scenario(name: &str, changes: &str) -> Scenario {
    let mut scenario = Scenario::named(name).expect("the name is built in");
    for change in changes.split_whitespace() {
        let (key, value) = change.split_once('=').expect("a change has a value");
        scenario.set(key, value).expect("the change is valid");
    }
    scenario
}

fn run(name: &str, changes: &str, variant: Variant) -> Run {
    let trials = simulate(&scenario(name, changes), variant, [1]);
    trials.expect("the run succeeds").runs.remove(0)
}

fn windows(samples: &[Sample]) -> Vec<u64> {
    let windows = samples.iter().filter_map(|sample| sample.window_bytes);
    windows.map(|bytes| bytes / PACKET).collect()
}

#[test]
fn the_field_paths_carry_endless_transfers_both_ways() {
    for name in ["lte", "leo", "bursty", "geo-lossy"] {
        for direction in ["down", "up"] {
            let changes = format!("work.direction={direction} work.time_limit=4s");
            let run = run(name, &changes, Variant::Lossless);
            assert_eq!(run.flow().ending, Ending::TimeLimit);
            assert!(run.flow().bytes > 500_000, "{name} {direction}");
            assert_eq!(run.path.drops().1, 0);
            let lanes = [run.path.near_up, run.path.near_down];
            assert!(
                lanes
                    .iter()
                    .all(|l| (l.outage_drops > 0) == (name == "leo"))
            );
        }
    }
}

#[test]
fn every_discipline_holds_a_transfer_to_the_rate_of_its_direction() {
    for discipline in ["codel", "fq", "fq-codel", "policer"] {
        for (direction, rate) in [("down", 15.0), ("up", 5.0)] {
            let changes = format!(
                "near.discipline={discipline} near.up_rate=5mbit work.direction={direction} \
                 work.time_limit=5s near.queue=15kB"
            );
            let run = run("lte", &changes, Variant::Lossless);
            let share = run.flow().goodput / rate;
            assert!((0.4..1.0).contains(&share), "{changes}: {share}");
            assert!(run.queue_drop_share().0 > 0.0, "{changes}");
        }
    }
}

#[test]
fn flow_queuing_keeps_a_gentle_flow_from_being_crowded_out() {
    let fairness = |discipline| {
        let changes = format!(
            "near.discipline={discipline} near.queue=200ms server.cc=reno rivals.fast.cc=stock-cubic"
        );
        run("lte", &changes, Variant::Lossless).fairness()
    };
    assert!(fairness("fq") > 0.97);
    assert!(fairness("tail-drop") < 0.9);
}

#[test]
fn with_no_proxy_a_handovers_longer_route_is_not_taken_for_a_queue() {
    for cc in ["auto", "bbr"] {
        let path = scenario("leo", &format!("server.cc={cc}"));
        let trials = simulate(&path, Variant::Unassisted, 1..=3).expect("the runs succeed");
        assert!(
            trials.goodput().median > 20.0,
            "{cc}: {:?}",
            trials.goodput()
        );
    }
}

#[test]
fn a_media_stream_crosses_flow_queues_and_an_outage() {
    let changes = "near.discipline=fq-codel near.outage_at=1s near.outage_length=200ms \
                   work.time_limit=3s";
    let run = run("audio", changes, Variant::Lossless);
    assert!(run.path.near_up.outage_drops >= 10);
    assert!(run.playback.expect("it is a stream").receivers[0].played > 100);
}

#[test]
fn the_strict_sender_starts_at_32_packets_cuts_to_seven_tenths_and_adds_one_a_round_trip() {
    let path = "near.jitter=0ms near.queue=20ms near.delay=35ms near.rate=5mbit";
    for sender in ["server.cc=strict", "client.cc=strict work.direction=up"] {
        let scenario = scenario("lte", &format!("{path} {sender}"));
        let windows = windows(&trace(&scenario, Variant::Lossless, 1).unwrap());
        assert_eq!(windows[0], 32);
        let settled = &windows[300..];
        let cuts: Vec<_> = settled.windows(2).filter(|w| w[1] < w[0]).collect();
        assert!(!cuts.is_empty());
        assert!(cuts.iter().all(|w| w[1].abs_diff(w[0] * 7 / 10) <= 2));
        // A round trip takes ten to twelve samples.
        let rises = settled.windows(2).filter(|w| w[1] == w[0] + 1).count();
        assert!((50..=70).contains(&rises), "{rises}");
    }
}

#[test]
fn the_strict_sender_leaves_slow_start_when_the_delay_rises() {
    let changes = "near.jitter=0ms near.queue=1s work.time_limit=2s";
    let run = run("lte", changes, Variant::Lossless);
    assert_eq!(run.path.drops(), (0, 0));
    assert!(run.flow().goodput > 12.0);
}

#[test]
fn the_strict_sender_never_learns_to_tolerate_reordering() {
    let goodput = |cc| {
        let changes = format!("near.reorder=1% near.reorder_delay=3ms server.cc={cc}");
        run("bursty", &changes, Variant::Lossless).flow().goodput
    };
    assert!(goodput("strict") < 0.6 * goodput("stock-cubic"));
}

#[test]
fn the_strict_sender_refuses_another_stack_or_slow_start() {
    for change in ["server.stack=tquic", "server.slow_start=hystart"] {
        let refusal = scenario("lte", change).check().unwrap_err();
        assert!(refusal.to_string().contains("strict"), "{refusal}");
    }
}

#[test]
fn a_queue_before_the_capture_hides_its_drops_from_the_proxy_and_changes_nothing_else() {
    for discipline in ["tail-drop", "fq-codel", "policer"] {
        let [beyond, before] = [false, true].map(|after_queue| {
            format!(
                "proxy.after_queue={after_queue} near.discipline={discipline} near.queue=15kB \
                 work.time_limit=3s"
            )
        });
        let [plain, split] = [&beyond, &before].map(|path| run("lte", path, Variant::Unassisted));
        assert!((plain.flow().goodput / split.flow().goodput - 1.0).abs() < 0.1);

        let clean = run("lte", &format!("{before} near.loss=0%"), Variant::Assisted);
        assert!(clean.path.near_down.queue_drops > 0);
        assert_eq!(clean.flow().down.repair.packets, 0, "{discipline}");
        assert!(run("lte", &before, Variant::Assisted).repair_share().0 > 0.0);
    }
}

#[test]
fn our_bbr_runs_with_no_proxy_and_tcp_is_not_simulated() {
    let run = run("lte", "work.time_limit=3s", Variant::Bbr);
    assert!(run.gateway.is_none() && run.flow().goodput > 10.0);
    for (changes, variant) in [
        ("", Variant::TcpBbr),
        ("rivals.a.tcp=cubic", Variant::Assisted),
    ] {
        let refusal = simulate(&scenario("lte", changes), variant, [1]).unwrap_err();
        assert!(refusal.to_string().contains("add --real"), "{refusal}");
    }
}

#[test]
fn keys_that_cannot_work_together_are_refused() {
    for (name, changes, expected) in [
        ("wlan-g", "proxy.after_queue=true", "with near.medium"),
        ("audio", "proxy.after_queue=true", "with a media stream"),
        (
            "lte",
            "rivals.a.tcp=bbr rivals.a.assisted=true",
            "does not assist TCP",
        ),
        (
            "geo-steps",
            "near.discipline=policer",
            "a policer has one rate",
        ),
    ] {
        let refusal = scenario(name, changes).check().unwrap_err();
        assert!(refusal.to_string().contains(expected), "{refusal}");
    }
}
