//! Whole transfers under each policy, in the simulator. It checks every byte.

use sidekick_lab::{Ending, Flow, Sample, Scenario, Variant, simulate, trace};

/// Turns `ack-reduction` round, so that the server sends and the proxy is beside the client.
const FROM_SERVER: &str = "work.direction=down server.assist=auto client.assist=off \
    near.rate=100mbit near.delay=1ms far.rate=10mbit far.delay=25ms";

fn scenario(name: &str, policy: &str, changes: &str) -> Scenario {
    let mut scenario = Scenario::named(name).unwrap();
    let all = format!("client.ack_policy={policy} server.ack_policy={policy} {changes}");
    for (key, value) in all.split_whitespace().filter_map(|c| c.split_once('=')) {
        scenario.set(key, value).unwrap();
    }
    scenario
}

fn run(name: &str, policy: &str, changes: &str) -> Flow {
    let trials = simulate(&scenario(name, policy, changes), Variant::Assisted, [1]).unwrap();
    let flow = trials.runs[0].flow().clone();
    assert_eq!(flow.ending, Ending::Complete);
    flow
}

/// On a lossy path the time that a sender takes to prove its loss random varies from seed to seed.
fn median_goodput(name: &str, policy: &str, changes: &str) -> f64 {
    let trials = simulate(&scenario(name, policy, changes), Variant::Assisted, 1..=9).unwrap();
    trials.goodput().median
}

/// Goodput, ACKs for each data packet, and the last sample, from the third second to the sixth.
fn steady(name: &str, policy: &str, changes: &str) -> (f64, f64, Sample) {
    let changes = format!("{changes} work.size= work.time_limit=6s");
    let samples = trace(&scenario(name, policy, &changes), Variant::Unassisted, 1).unwrap();
    let (first, last) = (samples[samples.len() / 2], samples[samples.len() - 1]);
    let bits = 8.0 * (last.delivered_bytes - first.delivered_bytes) as f64;
    let acks = (last.up_packets - first.up_packets) as f64;
    let packets = (last.down_packets - first.down_packets) as f64;
    (bits / 3e6, acks / packets, last)
}

fn robin(flow: &Flow, counter: &str) -> u64 {
    flow.assist.as_ref().unwrap()["robin"][counter]
        .as_u64()
        .unwrap()
}

#[test]
fn tack_frees_the_air_of_acks() {
    for (name, fewer) in [("wlan-b", 0.8), ("wlan-g", 0.94)] {
        let (baseline, ordinary, _) = steady(name, "delayed", "");
        let (goodput, acks, _) = steady(name, "tack", "");
        assert!((0.48..0.52).contains(&ordinary), "{name}: {ordinary}");
        assert!(acks < (1.0 - fewer) * ordinary, "{name}: {acks}");
        assert!(goodput > 1.08 * baseline, "{name}: {goodput}");
    }
}

#[test]
fn tack_keeps_its_speed_and_its_round_trip_when_acks_are_lost() {
    let path = "server.cc=bbr near.delay=70ms near.loss=1%";
    let path = format!("{path} proxy.absent=true work.size=15MB");
    let standard = median_goodput("wifi", "standard", &format!("{path} near.up_loss=0%"));
    let goodput = median_goodput("wifi", "tack", &format!("{path} near.up_loss=10%"));
    let (_, _, last) = steady("wifi", "tack", &format!("{path} near.up_loss=10%"));
    assert!(goodput > 0.93 * standard, "{goodput} of {standard}");
    assert!((0.2..0.204).contains(&last.tack_min_rtt_seconds.unwrap()));
}

#[test]
fn a_cubic_that_its_window_limits_is_as_fast_under_tack() {
    let path = "server.cc=cubic client.assist=off near.loss=0.5% near.up_loss=0% work.size=4MB";
    let [standard, tack] = ["standard", "tack"].map(|policy| run("wifi", policy, path).goodput);
    assert!(
        (0.9..1.1).contains(&(tack / standard)),
        "{tack} of {standard}"
    );
}

#[test]
fn tack_works_with_withholding_and_search() {
    let path = "server.cc=cubic server.slow_start=search work.size=10MB";
    let [standard, tack] = ["standard", "tack"].map(|policy| run("wifi", policy, path));
    assert!(tack.goodput > 0.93 * standard.goodput, "{}", tack.goodput);
    assert!(tack.up.base.packets < tack.down.base.packets / 4);
    // The proxy made the repairs, and the sender did not repeat them.
    assert!(tack.retransmissions.unwrap().needless < tack.down.repair.packets / 10);
    let samples = trace(&scenario("wifi", "tack", path), Variant::Assisted, 1).unwrap();
    assert_eq!(samples.last().unwrap().slow_start_exit, Some("chokepoint"));
}

#[test]
fn alone_tack_acknowledges_every_second_packet_and_asks_for_nothing() {
    let path = "near.loss=0% work.size=5MB";
    let standard = run("wifi", "standard", path);
    for (end, share) in [("server", 0.45..0.6), ("client", 0.95..1.05)] {
        let flow = run("wifi", "tack", &format!("{path} {end}.ack_policy=standard"));
        let acks = flow.up.base.packets as f64 / standard.up.base.packets as f64;
        assert!(share.contains(&acks), "{acks} with a standard {end}");
        assert!(flow.goodput > 0.97 * standard.goodput);
    }
}

#[test]
fn quacks_stand_in_for_acks_whichever_end_sends() {
    let standard = run("ack-reduction", "standard", "");
    let up = run("ack-reduction", "quack", "");
    let down = run("ack-reduction", "quack", FROM_SERVER);
    for (flow, acks) in [(&up, up.down), (&down, down.up)] {
        assert!(acks.base.packets * 25 < standard.down.base.packets);
        assert!(flow.goodput > 0.95 * standard.goodput);
        assert!(robin(flow, "advanced") > 7000);
    }
}

#[test]
fn quacks_keep_a_shallow_queue_busy_where_rare_acks_alone_do_not() {
    let path = "near.queue=0.3bdp work.size=5MB";
    let [quack, rare] = ["quack", "rare"].map(|policy| run("ack-reduction", policy, path).goodput);
    assert!(quack > 8.5 && quack > 1.05 * rare, "{quack} and {rare}");
}

#[test]
fn a_lossy_or_congested_last_hop_ends_the_advance() {
    for hop in ["far.loss=2%", "near.rate=100mbit far.rate=10mbit"] {
        let path = format!("{hop} work.size=5MB");
        let quack = run("ack-reduction", "quack", &path);
        assert!(robin(&quack, "advanced") < 800, "{hop}: {quack:?}");
        let [standard, quack] =
            ["standard", "quack"].map(|p| median_goodput("ack-reduction", p, &path));
        assert!(quack > 0.9 * standard, "{hop}: {quack} of {standard}");
    }
}

#[test]
fn a_proxy_that_dies_costs_only_more_acks() {
    let alive = run("ack-reduction", "quack", "");
    let dead = run("ack-reduction", "quack", "proxy.kill_at=2s");
    assert!(dead.goodput > 0.97 * alive.goodput);
    assert!(dead.down.base.packets > 2 * alive.down.base.packets);
}

#[test]
fn what_cannot_work_is_refused() {
    for (change, cause) in [
        ("server.stack=tquic", "choose the ACK policy standard"),
        ("near.rate=40mbit", "at most 30mbit"),
        ("near.up_rate=1mbit", "remove up_rate"),
        ("far.medium=802.11g", "remove far.medium"),
    ] {
        let error = scenario("wlan-g", "tack", change).check().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
