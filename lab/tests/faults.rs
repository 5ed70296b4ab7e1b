//! Guards transfers against a lying proxy, faults and a flood, on short runs and with margins.

use std::time::Duration;

use sidekick_lab::{Ending, Fault, Scenario, Share, Trials, Variant, simulate};

fn scenario(name: &str, loss: &str) -> Scenario {
    let mut scenario = Scenario::named(name).expect("the scenario is built in");
    for (key, value) in [
        ("work.size", "2MB"),
        ("near.loss", loss),
        ("server.cc", "cubic"),
    ] {
        scenario.set(key, value).expect("the change is valid");
    }
    scenario
}

fn run(fault: Fault, scenario: &Scenario) -> Trials {
    let trials = fault.simulate(scenario, 1..=3);
    let trials = trials.expect("every byte arrives intact");
    assert_eq!(trials.count(Ending::Complete), 3, "{fault:?}");
    trials
}

#[test]
fn a_lying_proxy_costs_little_more_than_the_assistance() {
    for (name, loss, lie) in [
        ("upload", "0%", Fault::FalseLosses(Share(0.3))),
        ("upload", "2%", Fault::FalseReceipts),
        ("wifi", "0%", Fault::FalseLosses(Share(0.3))),
        ("wifi", "2%", Fault::FalseReceipts),
        ("wifi", "2%", Fault::CorruptRepairs),
        ("wifi", "2%", Fault::Replays),
    ] {
        let scenario = scenario(name, loss);
        let unassisted = simulate(&scenario, Variant::Unassisted, 1..=3).unwrap();
        let ratio = run(lie, &scenario).ratio_to(&unassisted);
        assert!(ratio > 0.7, "{lie:?} on {name}: {ratio}");
    }
}

#[test]
fn a_transfer_outlasts_a_rebinding_or_an_outage_and_is_assisted_again() {
    let (from, until) = (Duration::from_millis(300), Duration::from_millis(900));
    for name in ["upload", "wifi"] {
        for fault in [Fault::Rebind(from), Fault::Outage { from, until }] {
            for run in run(fault, &scenario(name, "2%")).runs {
                let assist = run.flow().assist.clone().unwrap();
                assert_eq!(assist["status"], "assisted", "{fault:?} on {name}");
            }
        }
    }
}

#[test]
fn a_rebinding_stalls_no_download_whatever_is_lost_around_it() {
    let mut scenario = scenario("cellular", "10%");
    scenario.set("work.size", "300kB").unwrap();
    for millis in [250, 330, 440] {
        let rebind = Fault::Rebind(Duration::from_millis(millis));
        let trials = rebind.simulate(&scenario, 1..=40).unwrap();
        assert_eq!(trials.count(Ending::Complete), 40, "at {millis} ms");
        assert!(trials.quartiles(|run| run.flow().seconds).upper < 6.0);
    }
}

#[test]
fn an_outage_just_after_the_handshake_stalls_no_upload() {
    let mut scenario = scenario("upload", "1%");
    scenario.set("work.size", "50kB").unwrap();
    for millis in (200..3000).step_by(100) {
        let (from, until) = (Duration::from_millis(100), Duration::from_millis(millis));
        run(Fault::Outage { from, until }, &scenario);
    }
}

#[test]
fn a_flood_leaves_a_download_its_assistance() {
    let scenario = scenario("wifi", "4%");
    let flooded = run(Fault::Flood, &scenario);
    let gateway = flooded.runs[0].gateway.as_ref().unwrap();
    assert!(
        gateway["sessions_opened"].as_u64() > Some(1000),
        "{gateway}"
    );
    let calm = simulate(&scenario, Variant::Assisted, 1..=3).unwrap();
    assert!(flooded.ratio_to(&calm) > 0.7);
}

#[test]
fn assistance_resumes_after_each_of_many_rebindings() {
    for name in ["upload", "wifi"] {
        let mut scenario = scenario(name, "2%");
        scenario.set("work.size", "8MB").unwrap();
        for run in run(Fault::RebindEvery(Duration::from_secs(1)), &scenario).runs {
            let opened = run.gateway.as_ref().unwrap()["sessions_opened"]
                .as_f64()
                .unwrap();
            let seconds = run.flow().seconds;
            assert!(
                opened >= seconds.floor().max(3.0),
                "{name}: {opened} in {seconds} s"
            );
        }
    }
}

#[test]
fn a_small_mtu_beyond_the_proxy_keeps_the_assistance() {
    for (name, loss) in [
        ("upload", "2%"),
        ("wifi", "2%"),
        ("cellular", "4%"),
        ("cellular", "0%"),
    ] {
        let mut scenario = scenario(name, loss);
        scenario.set("work.size", "6MB").unwrap();
        let wide = simulate(&scenario, Variant::Assisted, 1..=3).unwrap();
        // A fall loses a whole window, which ends slow start as an outage would.
        for (from, least) in [(Duration::ZERO, 0.8), (Duration::from_secs(1), 0.2)] {
            let narrow = run(
                Fault::Shrink {
                    from,
                    payload: 1252,
                },
                &scenario,
            );
            let ratio = narrow.ratio_to(&wide);
            assert!(ratio > least, "{name} at {loss} from {from:?}: {ratio}");
            for run in narrow.runs {
                let assist = run.flow().assist.clone().unwrap();
                assert_eq!(assist["status"], "assisted", "{name} from {from:?}");
            }
        }
    }
}
