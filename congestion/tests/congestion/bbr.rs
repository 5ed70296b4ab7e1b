//! BBR on lossy, bursty and changing paths.

use sidekick_congestion::{Algorithm, Phase, Settings, SlowStartKind};

use crate::path::{Flow, MS, Path, SECOND, SIZE, assert_within};

fn path() -> Path {
    Path::new(2000.0, 80 * MS)
}

fn settled(path: Path) -> Flow {
    let mut flow = Flow::new(Algorithm::Bbr, SlowStartKind::default(), path);
    flow.run(4 * SECOND);
    flow
}

/// The smoothed round-trip time, as a multiple of the empty path's.
fn stretch(flow: &Flow) -> f64 {
    let rtt = flow.rtt.expect("packets have arrived");
    rtt.smoothed.div_duration_f64(flow.path.rtt)
}

#[test]
fn it_fills_the_link_with_a_short_queue_after_every_slow_start() {
    for &slow_start in SlowStartKind::ALL {
        let mut flow = Flow::new(Algorithm::Bbr, slow_start, path());
        flow.run(4 * SECOND);
        assert_eq!(flow.controller.phase(), Phase::Avoidance, "{slow_start}");
        assert_within(flow.run(30 * SECOND), 0.96..1.001);
        assert_within(stretch(&flow), 1.0..1.3);
    }
}

#[test]
fn random_loss_costs_little_more_than_the_packets_lost() {
    for loss in [0.01, 0.1, 0.2] {
        let mut flow = settled(Path { loss, ..path() });
        assert_within(flow.run(30 * SECOND) / (1.0 - loss), 0.94..1.01);
    }
}

#[test]
fn making_up_for_loss_does_not_flood_a_shallow_queue() {
    let mut flow = settled(Path {
        queue: 8.0,
        ..path()
    });
    let before = flow.overflowed;
    assert_within(flow.run(30 * SECOND), 0.93..1.001);
    assert_within((flow.overflowed - before) as f64 / 60_000.0, 0.0..0.05);
}

#[test]
fn rare_acks_neither_starve_it_nor_inflate_its_rate() {
    for ack_interval in [20 * MS, 70 * MS, 150 * MS] {
        let mut flow = settled(Path {
            ack_interval,
            ..path()
        });
        let before = flow.overflowed;
        assert_within(flow.run(30 * SECOND), 0.9..1.01);
        assert_eq!(flow.overflowed, before, "{ack_interval:?}");
    }
}

#[test]
fn a_quiet_application_does_not_make_it_forget_the_rate() {
    let mut flow = settled(path());
    flow.path.supply = 100.0;
    flow.run(15 * SECOND);
    flow.pause(3 * SECOND);
    flow.path.supply = f64::INFINITY;
    assert_within(flow.run(SECOND), 0.65..1.0);
}

#[test]
fn an_application_that_starts_quietly_leaves_slow_start_for_later() {
    let mut flow = settled(Path {
        supply: 100.0,
        ..path()
    });
    assert_eq!(flow.controller.phase(), Phase::SlowStart);
    assert_within(flow.window(), 0.0..0.5);
    flow.path.supply = f64::INFINITY;
    flow.run(SECOND / 2);
    assert_within(flow.run(SECOND), 0.95..1.01);
}

#[test]
fn it_follows_capacity_down_and_up() {
    let mut flow = settled(path());
    flow.path.rate = 400.0;
    flow.run(5 * SECOND);
    assert_within(stretch(&flow), 1.0..2.0);
    flow.path.rate = 2000.0;
    flow.run(2 * SECOND);
    assert_within(flow.run(SECOND), 0.9..1.01);
}

#[test]
fn a_fade_does_not_make_it_forget_the_rate() {
    let mut flow = settled(Path::new(2000.0, 40 * MS));
    flow.path.rate = 400.0;
    flow.run(1500 * MS);
    flow.path.rate = 2000.0;
    // What is queued still leaves at the old rate.
    flow.run(SECOND / 2);
    assert_within(flow.run(SECOND / 2), 0.9..1.05);
}

#[test]
fn it_follows_a_path_that_grows_longer() {
    let mut flow = settled(path());
    flow.path.rtt *= 3;
    flow.run(20 * SECOND);
    assert_within(flow.run(10 * SECOND), 0.9..1.01);
}

#[test]
fn a_receivers_rate_is_used_and_a_wild_one_is_bounded() {
    for (reported, expected) in [(500.0, 370.0..630.0), (1e9, 2000.0..6500.0)] {
        let mut flow = settled(Path {
            reported: Some(reported),
            ..path()
        });
        flow.run(4 * SECOND);
        let rate = flow
            .controller
            .pacing_bandwidth()
            .expect("packets have arrived");
        assert_within(rate.bytes_per_second() / SIZE as f64, expected);
    }
}

#[test]
fn any_controller_takes_over_from_any_other_on_a_live_connection() {
    for &from in Algorithm::ALL {
        for &to in Algorithm::ALL {
            let mut flow = Flow::new(from, SlowStartKind::default(), path());
            flow.run(3 * SECOND);
            let window = flow.controller.window();
            (flow.controller).switch(Settings::new(to, SlowStartKind::default()));
            assert_eq!(flow.controller.window(), window, "{from} to {to}");
            assert_within(flow.run(3 * SECOND), 0.9..1.01);
        }
    }
}

#[test]
fn a_cut_for_a_packet_that_was_only_late_is_taken_back() {
    let mut flow = settled(path());
    let window = flow.controller.window();
    flow.declare_lost();
    assert!(flow.controller.window() < window);
    flow.controller.on_spurious_loss(SIZE);
    assert_eq!(flow.controller.window(), window);
}
