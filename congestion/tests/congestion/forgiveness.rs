//! Which losses `auto` and `bbr` answer when no proxy has placed them.

use sidekick_congestion::{Algorithm, LossReason, SlowStartKind};

use crate::path::{Flow, MS, Path, SECOND, assert_within};

const FORGIVING: [Algorithm; 2] = [Algorithm::Auto, Algorithm::Bbr];

/// 20 Mbit/s and 80 ms, with this many bandwidth-delay products of queue.
fn path(queue: f64) -> Path {
    let path = Path::new(2000.0, 80 * MS);
    Path {
        queue: queue * path.bdp(),
        ..path
    }
}

/// The shares of the link used, and of the packets dropped at it, over 30 s after the first five.
fn steady(algorithm: Algorithm, path: Path) -> (Flow, f64, f64) {
    let mut flow = Flow::new(algorithm, SlowStartKind::Rapid, path);
    flow.run(5 * SECOND);
    let (overflowed, delivered) = (flow.overflowed, flow.delivered);
    let used = flow.run(30 * SECOND);
    let dropped = (flow.overflowed - overflowed) as f64 / (flow.delivered - delivered) as f64;
    (flow, used, dropped)
}

fn count(flow: &Flow, reason: LossReason) -> u64 {
    let reasons = flow.controller.loss_reasons();
    reasons.expect("the controller keeps them").get(reason)
}

#[test]
fn the_drops_of_a_short_queue_or_a_policer_are_never_forgiven() {
    for algorithm in FORGIVING {
        for (queue, polices) in [(0.1, false), (0.3, false), (0.5, true), (2.0, true)] {
            let path = Path {
                polices,
                ..path(queue)
            };
            let (flow, used, dropped) = steady(algorithm, path);
            let case = format!("{algorithm} {queue} {polices}: {used} {dropped}");
            assert_eq!(count(&flow, LossReason::Random), 0, "{case}");
            assert!(used > 0.85 && dropped < 0.02, "{case}");
        }
    }
}

#[test]
fn fades_on_a_lossy_link_do_not_wear_bbr_down() {
    let path = Path {
        loss: 0.1,
        ..path(20.0)
    };
    let (mut flow, ..) = steady(Algorithm::Bbr, path);
    let after_fade = |_| {
        flow.path.rate = path.rate / 5.0;
        flow.run(500 * MS);
        flow.path.rate = path.rate;
        // The packets that queued in the fade still leave at its rate.
        flow.run(SECOND);
        flow.run(SECOND)
    };
    let used = (0..20).map(after_fade).sum::<f64>() / 20.0;
    assert!(used > 0.75, "{used}");
}

#[test]
fn a_tunnel_needs_no_cut_to_forgive_what_both_directions_lose() {
    let path = Path {
        loss: 0.02,
        reverse_loss: Some(0.02),
        ..path(2.0)
    };
    let (flow, used, dropped) = steady(Algorithm::Bbr, path);
    assert!(used > 0.93 && dropped < 0.001, "{used} {dropped}");
    assert_eq!(count(&flow, LossReason::Unexplained), 0);
}

#[test]
fn a_tunnel_forgives_no_drop_that_the_other_direction_lacks() {
    for (queue, polices) in [(0.1, false), (0.3, false), (0.5, true)] {
        let path = Path {
            polices,
            reverse_loss: Some(0.0),
            ..path(queue)
        };
        let mut flow = Flow::new(Algorithm::Bbr, SlowStartKind::Standard, path);
        flow.run(5 * SECOND);
        let forgiven = count(&flow, LossReason::Random);
        let used = flow.run(30 * SECOND);
        assert!(used > 0.85, "{queue} {polices}: {used}");
        assert_eq!(count(&flow, LossReason::Random), forgiven);
    }
}

#[test]
fn loss_that_outlasts_a_cut_is_forgiven() {
    for loss in [0.005, 0.02] {
        let path = Path { loss, ..path(1.0) };
        assert_within(steady(Algorithm::Cubic, path).1, 0.0..0.3);
        for algorithm in FORGIVING {
            let (flow, used, dropped) = steady(algorithm, path);
            assert!(used > 0.85 && dropped < 0.01, "{algorithm} {loss}: {used}");
            assert!(count(&flow, LossReason::Unexplained) > 0);
            assert!(count(&flow, LossReason::Random) > 20);
        }
    }
}

#[test]
fn a_lossy_link_does_not_excuse_a_fall_in_capacity() {
    for algorithm in FORGIVING {
        let path = Path {
            loss: 0.01,
            ..path(0.3)
        };
        let (mut flow, ..) = steady(algorithm, path);
        flow.path.rate /= 3.0;
        flow.run(3 * SECOND);
        let (overflowed, delivered) = (flow.overflowed, flow.delivered);
        flow.run(20 * SECOND);
        let dropped = (flow.overflowed - overflowed) as f64 / (flow.delivered - delivered) as f64;
        assert!(dropped < 0.02, "{algorithm}: {dropped}");
    }
}

#[test]
fn the_textbook_controllers_attribute_nothing() {
    let (flow, ..) = steady(Algorithm::Cubic, path(0.3));
    assert!(flow.overflowed > 0 && flow.controller.loss_reasons().is_none());
}
