//! The simulator and its baselines, on short transfers.

use sidekick_lab::{
    Ending, Flow, Quartiles, Run, Scenario, Strawman, Trials, Variant, simulate, trace,
};

fn scenario(name: &str, changes: &[(&str, &str)]) -> Scenario {
    let mut scenario = Scenario::named(name).expect("the name is built in");
    for (key, value) in [("work.size", "2MB")].iter().chain(changes) {
        scenario.set(key, value).expect("the override is valid");
    }
    scenario
}

fn trials(scenario: &Scenario, variant: Variant) -> Trials {
    simulate(scenario, variant, 1..=3).expect("the runs succeed")
}

fn run(scenario: &Scenario, variant: Variant) -> Run {
    let trials = simulate(scenario, variant, [1]);
    trials.expect("the run succeeds").runs.remove(0)
}

fn flow(scenario: &Scenario, variant: Variant) -> Flow {
    run(scenario, variant).flows.remove(0)
}

#[test]
fn a_lossless_transfer_nearly_fills_the_bottleneck_and_no_more() {
    for (name, bottleneck) in [("upload", 10.0), ("wifi", 20.0)] {
        let run = run(&scenario(name, &[("work.size", "10MB")]), Variant::Lossless);
        let flow = run.flow();
        assert_eq!((flow.ending, flow.bytes), (Ending::Complete, 10_000_000));
        assert!(
            (0.8..0.97).contains(&(flow.goodput / bottleneck)),
            "{flow:?}"
        );
        assert_eq!(run.path.drops().1, 0);
    }
}

#[test]
fn the_first_byte_of_a_download_takes_two_round_trips() {
    let first_byte = flow(&scenario("wifi", &[]), Variant::Lossless).first_byte_seconds;
    assert!(
        (0.128..0.14).contains(&first_byte.unwrap()),
        "{first_byte:?}"
    );
}

#[test]
fn loss_slows_the_unassisted_and_a_split_connection_recovers() {
    for name in ["upload", "wifi"] {
        let scenario = scenario(name, &[("near.loss", "3%"), ("client.cc", "cubic")]);
        let unassisted = trials(&scenario, Variant::Unassisted);
        assert!(unassisted.ratio_to(&trials(&scenario, Variant::Lossless)) < 0.5);
        for stronger in [Variant::Split, Variant::StockBbr] {
            let ratio = trials(&scenario, stronger).ratio_to(&unassisted);
            assert!(ratio > 2.0, "{name}, {stronger}: {ratio}");
        }
    }
}

#[test]
fn a_crawling_transfer_is_reported_by_its_rate_so_far() {
    let scenario = scenario("satellite", &[("work.time_limit", "4s")]);
    let flow = flow(&scenario, Variant::Unassisted);
    assert_eq!((flow.ending, flow.seconds), (Ending::TimeLimit, 4.0));
    assert!((1..2_000_000).contains(&flow.bytes));
    assert_eq!(flow.goodput, flow.bytes as f64 * 2.0 / 1e6);
}

#[test]
fn a_dead_path_is_a_failed_connection() {
    let flow = flow(
        &scenario("wifi", &[("near.loss", "100%")]),
        Variant::Assisted,
    );
    assert_eq!((flow.ending, flow.goodput), (Ending::Failed, 0.0));
}

#[test]
fn bodies_survive_every_impairment_at_once() {
    let rough = [
        ("work.size", "500kB"),
        ("family", "ipv6"),
        ("near.burst", "3"),
        ("near.jitter", "4ms"),
        ("near.reorder", "2%"),
        ("near.duplicate", "2%"),
        ("far.duplicate", "1%"),
        ("far.loss", "0.5%"),
        ("far.discipline", "red"),
    ];
    for name in ["upload", "wifi"] {
        for variant in [Variant::Assisted, Variant::StockCubic, Variant::Split] {
            let complete = trials(&scenario(name, &rough), variant).count(Ending::Complete);
            assert_eq!(complete, 3, "{name}, {variant}");
        }
    }
}

#[test]
fn the_counts_of_flows_add_up_to_those_of_the_link() {
    let run = run(&scenario("fair-down-far", &[]), Variant::Assisted);
    let sum = |count: fn(&Flow) -> u64| run.flows.iter().map(count).sum::<u64>();
    assert_eq!(sum(|f| f.up.total().packets), run.path.near_up.packets);
    assert_eq!(sum(|f| f.down.total().packets), run.path.near_down.packets);
}

#[test]
fn retransmissions_are_needless_only_when_nothing_was_lost() {
    let lossy = flow(&scenario("wifi", &[]), Variant::Unassisted);
    let lossy = lossy.retransmissions.unwrap();
    assert!(
        lossy.total > 40 && lossy.needless < lossy.total / 5,
        "{lossy:?}"
    );

    let late = [
        ("near.reorder", "2%"),
        ("near.reorder_delay", "60ms"),
        ("far.queue", "5MB"),
    ];
    let late = flow(&scenario("wifi", &late), Variant::Lossless);
    let late = late.retransmissions.unwrap();
    assert!(late.total > 0 && late.needless == late.total, "{late:?}");
}

#[test]
fn a_rival_is_spared_random_loss_and_shares_the_bottleneck() {
    let scenario = scenario(
        "fair-up-far",
        &[
            ("work.size", ""),
            ("work.time_limit", "20s"),
            ("client.cc", "cubic"),
        ],
    );
    let lossy = run(&scenario, Variant::Unassisted);
    assert!(lossy.flows[1].goodput > 3.0 * lossy.flow().goodput);
    assert!(lossy.fairness() < 0.8);

    let even = run(&scenario, Variant::Lossless);
    let total: f64 = even.flows.iter().map(|flow| flow.goodput).sum();
    assert!((9.0..9.7).contains(&total), "{total}");
    assert!(even.fairness() > 0.85, "{}", even.fairness());
}

#[test]
fn strawmen_send_an_echo_for_every_packet() {
    let scenario = scenario("upload", &[("near.loss", "0%"), ("far.queue", "5MB")]);
    for (strawman, size) in [
        (Strawman::Single, 32),
        (Strawman::Window, 44),
        (Strawman::Tcp, 56),
    ] {
        let flow = flow(&scenario, Variant::Echo(strawman));
        let echoes = flow.down.echo;
        assert!(
            echoes.packets.abs_diff(flow.up.base.packets) < 20,
            "{flow:?}"
        );
        assert_eq!(
            (echoes.bytes, flow.down.quack.packets),
            (size * echoes.packets, 0)
        );
        let acks = if strawman == Strawman::Tcp {
            echoes.packets / 2
        } else {
            0
        };
        assert!(flow.up.echo.packets.abs_diff(acks) < 10);
    }
}

#[test]
fn reports_flow_only_while_a_proxy_runs() {
    let reports = |faults: &[_]| {
        let flow = flow(&scenario("upload", faults), Variant::Assisted);
        assert_eq!(flow.ending, Ending::Complete);
        flow.down.quack.packets
    };
    assert_eq!(reports(&[("proxy.absent", "true")]), 0);
    assert!(reports(&[("proxy.absent", "true"), ("proxy.restart_at", "100ms")]) > 0);
    let killed = reports(&[("proxy.kill_at", "400ms")]);
    assert!((1..reports(&[]) / 2).contains(&killed), "{killed}");
}

#[test]
fn a_trace_follows_the_transfer_to_its_end() {
    let scenario = scenario("upload", &[]);
    let samples = trace(&scenario, Variant::Lossless, 1).unwrap();
    assert!(samples.is_sorted_by_key(|sample| sample.delivered_bytes));
    assert_eq!(samples.last().unwrap().delivered_bytes, 2_000_000);
    let deepest = samples.iter().map(|sample| sample.far_up_bytes).max();
    assert!((scenario.bdp().0..=2 * scenario.bdp().0).contains(&deepest.unwrap()));
}

#[test]
fn quartiles_interpolate() {
    let found = Quartiles::of([4.0, 1.0, 3.0, 2.0]);
    assert_eq!((found.lower, found.median, found.upper), (1.75, 2.5, 3.25));
}

#[test]
fn rapid_saves_seconds_on_a_satellite_and_drops_nothing() {
    let [standard, rapid] = ["standard", "rapid"].map(|kind| {
        let changes = [("work.size", "40MB"), ("server.slow_start", kind)];
        run(&scenario("geo-aqm", &changes), Variant::Unassisted)
    });
    assert!(rapid.flow().seconds < standard.flow().seconds - 2.7);
    assert_eq!(rapid.path.drops(), (0, 0));
}

#[test]
fn search_outlasts_the_grants_and_ends_before_the_first_drop() {
    for kind in ["search2", "search"] {
        let changes = [
            ("work.size", "200MB"),
            ("work.time_limit", "11s"),
            ("server.slow_start", kind),
        ];
        let [geo, steps] = ["geo", "geo-steps"]
            .map(|name| trace(&scenario(name, &changes), Variant::Unassisted, 1).unwrap());
        let exit = geo.iter().find(|s| s.slow_start_exit.is_some()).unwrap();
        assert_eq!(
            (exit.slow_start_exit, exit.queue_drops),
            (Some("chokepoint"), 0)
        );
        assert!(exit.window_bytes > Some(11_250_000), "{exit:?}");
        let last = steps.last().unwrap();
        assert_eq!(last.slow_start_exit, None);
        assert!(last.window_bytes > Some(11_250_000), "{last:?}");
    }
}

#[test]
fn a_flows_steady_drops_are_its_own_queue_drops_after_two_seconds() {
    for discipline in ["tail-drop", "codel", "policer"] {
        let until = |time_limit| {
            let changes = [
                ("work.size", ""),
                ("work.time_limit", time_limit),
                ("near.rate", "3mbit"),
                ("near.loss", "0.5%"),
                ("near.queue", "1bdp"),
                ("near.discipline", discipline),
                ("rivals.other.cc", "cubic"),
            ];
            run(&scenario("wifi", &changes), Variant::Unassisted)
        };
        let start = until("1990ms");
        assert!(start.path.near_down.queue_drops > 0, "{discipline}");
        assert_eq!(start.flow().steady_drops.packets, 0, "{discipline}");

        let whole = until("10s");
        let [own, rival] = [0, 1].map(|flow| whole.flows[flow].steady_drops);
        let link = whole.path.near_down;
        assert!(own.drops > 0 && rival.drops > 0, "{discipline}");
        assert!(own.drops + rival.drops < link.queue_drops, "{discipline}");
        let counted = (own.packets + rival.packets) as f64 / link.packets as f64;
        assert!((0.7..0.9).contains(&counted), "{discipline}: {counted}");
    }
}
