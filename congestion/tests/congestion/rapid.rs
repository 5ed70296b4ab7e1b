//! `rapid` against `standard`.

use sidekick_congestion::SlowStartKind::{Rapid, Standard};
use sidekick_congestion::{Algorithm, ExitReason};

use crate::path::{Flow, MS, Path, SECOND, assert_within};

fn rapid(path: Path) -> Flow {
    Flow::new(Algorithm::Cubic, Rapid, path)
}

/// Its time for `packets`, as a multiple of `standard`'s.
fn relative_time(algorithm: Algorithm, path: Path, packets: usize) -> f64 {
    let time = |kind| Flow::new(algorithm, kind, path).time_for(packets);
    time(Rapid) / time(Standard)
}

#[test]
fn it_fills_a_long_path_in_five_round_trips_and_loses_nothing() {
    let mut flow = rapid(Path::geo(1.3));
    flow.run(3600 * MS);
    assert_within(flow.run(600 * MS), 0.99..1.01);
    assert_eq!(flow.run_to_exit().reason, ExitReason::Plateau);
    assert_within(flow.window(), 1.9..2.2);
    assert_eq!(flow.overflowed, 0);
}

#[test]
fn it_is_never_much_slower_whatever_the_path() {
    for rtt in [MS, 10 * MS, 60 * MS, 200 * MS, 600 * MS] {
        for rate in [100.0, 1000.0, 5000.0] {
            for bdps in [0.1, 0.25, 0.5, 1.0, 4.0] {
                let mut path = Path::new(rate, rtt);
                path.queue = (bdps * path.bdp()).max(10.0);
                for seconds in [0.1, 1.0, 5.0] {
                    let ratio = relative_time(Algorithm::Auto, path, (seconds * rate) as usize);
                    assert!(ratio < 1.1, "{ratio}: {rtt:?}, {rate}, {bdps}, {seconds}");
                }
            }
        }
    }
}

#[test]
fn it_does_not_leap_on_a_long_thin_path() {
    let mut flow = rapid(Path::new(50.0, 600 * MS));
    assert_eq!(flow.run_to_exit().reason, ExitReason::Plateau);
    assert_eq!(flow.overflowed, 0);
}

#[test]
fn it_waits_for_capacity_that_comes_in_steps() {
    let mut flow = rapid(Path::geo(3.0));
    for rate in [250.0, 1000.0, 4000.0] {
        flow.path.rate = rate;
        flow.run(2400 * MS);
    }
    flow.path.rate = 15_000.0;
    flow.run_to_exit();
    assert_within(flow.window(), 1.5..2.5);
}

#[test]
fn acks_in_bursts_neither_end_it_early_nor_pass_for_capacity() {
    for ack_interval in [20 * MS, 150 * MS, 410 * MS, 900 * MS] {
        let mut flow = rapid(Path {
            ack_interval,
            ..Path::geo(4.0)
        });
        assert_eq!(flow.run_to_exit().reason, ExitReason::Plateau);
        assert_within(flow.run(18 * SECOND), 0.95..1.05);
    }
}

#[test]
fn a_quiet_application_neither_ends_it_nor_earns_a_window() {
    let mut flow = rapid(Path {
        supply: 100.0,
        ..Path::geo(2.0)
    });
    flow.run(30 * SECOND);
    assert_eq!(flow.controller.slow_start_exit(), None);
    assert_within(flow.window(), 0.0..0.03);
}

#[test]
fn under_auto_it_starts_again_once_loss_proves_random() {
    let path = Path {
        loss: 0.01,
        ..Path::geo(2.0)
    };
    let mut flow = Flow::new(Algorithm::Auto, Rapid, path);
    flow.run(8 * SECOND);
    assert_within(flow.run(5 * SECOND), 0.85..1.0);
    assert_eq!(rapid(path).run_to_exit().reason, ExitReason::Loss);
}
