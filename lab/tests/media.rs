//! Simulated media streams: the targets of `docs/benchmarks.md`, with margins, and faults.
#![allow(
    clippy::unwrap_used,
    reason = "a helper that fails should fail its test"
)]

use sidekick_lab::{Playback, Scenario, Variant, simulate};

fn scenario(name: &str, changes: &[(&str, &str)]) -> Scenario {
    let mut scenario = Scenario::named(name).unwrap();
    for (key, value) in changes {
        scenario.set(key, value).unwrap();
    }
    scenario
}

fn play(name: &str, changes: &[(&str, &str)], variant: Variant) -> Playback {
    let mut trials = simulate(&scenario(name, changes), variant, [1]).unwrap();
    trials.runs.remove(0).playback.unwrap()
}

fn both(name: &str, changes: &[(&str, &str)]) -> [Playback; 2] {
    [Variant::Assisted, Variant::Unassisted].map(|variant| play(name, changes, variant))
}

#[test]
fn robin_repairs_audio_before_the_next_frame() {
    let [with, without] = both("audio", &[]).map(|playback| playback.receivers[0]);
    assert_eq!((with.played, without.played), (3000, 3000));
    assert!(
        with.dejitter_ms.p99 <= without.dejitter_ms.p99 / 20.0,
        "{with:?}"
    );
    assert!(
        with.latency_ms.p99 <= without.latency_ms.p99 / 2.0,
        "{with:?}"
    );
}

#[test]
fn packrat_halves_stalls_and_withholding_spares_the_sender() {
    let long = ("work.time_limit", "3min");
    for name in ["fec-cellular", "fec-satellite"] {
        let [with, without] = both(name, &[long]).map(|playback| playback.receivers[0]);
        assert!(
            with.stall_ms < without.stall_ms / 2.0,
            "{with:?} {without:?}"
        );
        let eager = play(
            name,
            &[long, ("client.withhold", "false")],
            Variant::Assisted,
        );
        assert!(
            eager.receivers[0].needless_resends > 15 * with.needless_resends.max(1),
            "{with:?}"
        );
    }
}

#[test]
fn a_group_is_repaired_by_the_proxy() {
    for family in ["ipv4", "ipv6"] {
        let [with, without] = both("multicast", &[("family", family)]);
        assert!(
            with.receivers
                .iter()
                .all(|receiver| receiver.played == 3000)
        );
        assert!(
            60 * with.sender.nacks < without.sender.nacks,
            "{:?}",
            with.sender
        );
    }
}

#[test]
fn receivers_join_and_leave_in_mid_stream() {
    let changes = [("media.stagger", "1s"), ("work.time_limit", "40s")];
    let playback = play("multicast", &changes, Variant::Assisted);
    for (index, receiver) in (0..).zip(&playback.receivers) {
        // Leaving gives up what is still under repair.
        assert!(
            receiver.played.abs_diff(2000 - 100 * index) <= 10 && receiver.lost <= 3,
            "{receiver:?}"
        );
        assert!(receiver.nacks < 15, "{receiver:?}");
    }
}

#[test]
fn a_proxy_that_dies_and_returns_costs_no_frame() {
    let faults = [("proxy.kill_at", "5s"), ("proxy.restart_at", "10s")];
    for name in ["audio", "fec-satellite", "multicast"] {
        let [with, without] = both(name, &faults);
        assert!(
            with.receivers
                .iter()
                .all(|receiver| receiver.played == 3000),
            "{name}"
        );
        assert!(
            3 * with.sender.nacks < without.sender.nacks,
            "{name}: {:?}",
            with.sender
        );
    }
}

#[test]
fn frames_stay_in_order_on_a_path_that_reorders_and_duplicates() {
    let rough = [
        ("near.reorder", "5%"),
        ("near.reorder_delay", "30ms"),
        ("near.duplicate", "5%"),
        ("far.loss", "2%"),
    ];
    for name in ["audio", "fec-cellular", "multicast"] {
        let [with, without] = both(name, &rough);
        assert_eq!(with.total(|receiver| receiver.lost as f64), 0.0, "{name}");
        let [with, without] = [with, without].map(|playback| playback.mean(|r| r.stall_ms));
        assert!(with <= without, "{name}: {with} against {without}");
    }
}

#[test]
fn a_stream_that_cannot_run_is_refused() {
    for (change, cause) in [
        (("media.frame", "2kB"), "media.frame"),
        (("media.interval", "0"), "media.interval"),
        (("media.multicast", "0"), "media.multicast"),
        (("media.stagger", "10s"), "media.stagger"),
        (("media.ffmpeg", "true"), "--real"),
        (("work.direction", "up"), "work.direction"),
    ] {
        let error =
            simulate(&scenario("multicast", &[change]), Variant::Assisted, [1]).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
