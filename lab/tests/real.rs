//! Short runs of the real binaries in namespaces. They assert on bytes and counts, never on speed.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use sidekick_lab::real::{Binaries, Testbed};
use sidekick_lab::{Ending, Run, Scenario, Variant};

/// Nothing where the machine allows no namespaces.
static TESTBED: LazyLock<Option<Testbed>> = LazyLock::new(|| {
    let lab = Path::new(env!("CARGO_BIN_EXE_sidekick-lab"));
    let is_built = |name| lab.with_file_name(name).exists();
    assert!(
        is_built("sidekick") && is_built("sidekick-proxy"),
        "run `cargo build --workspace` first"
    );
    let mut probe = Command::new("unshare");
    probe.args(["-Urnm", "mount", "-t", "tmpfs", "tmpfs", "/dev/shm"]);
    let allowed = probe.output().is_ok_and(|output| output.status.success());
    match Testbed::new() {
        Ok(testbed) => Some(testbed),
        Err(error) if allowed => panic!("{error}"),
        Err(_) => None,
    }
});

/// Says that the calling test is skipped if there is none.
fn testbed() -> Option<Testbed> {
    if TESTBED.is_none() {
        sidekick_testing::skip("it needs user, network and mount namespaces");
    }
    *TESTBED
}

fn run(name: &str, changes: &[(&str, &str)]) -> Option<Run> {
    let mut scenario = Scenario::named(name).expect("the name is built in");
    for (key, value) in [("work.size", "1MB"), ("near.loss", "4%")]
        .iter()
        .chain(changes)
    {
        scenario.set(key, value).expect("the override is valid");
    }
    let trials = testbed()?.run(&scenario, &[Variant::Assisted], [1]);
    let run = trials.expect("the run succeeds").remove(0).runs.remove(0);
    assert_eq!(
        (run.flow().ending, run.flow().bytes),
        (Ending::Complete, 1_000_000)
    );
    assert!(run.path.drops().1 > 0);
    Some(run)
}

#[test]
fn an_upload_arrives_intact_and_is_reported_on() {
    let Some(run) = run("upload", &[]) else {
        return;
    };
    let flow = run.flow();
    assert!(flow.down.quack.packets > 0, "{flow:?}");
    // Offloaded batches reach the link as single datagrams.
    assert!(flow.up.base.bytes > 1_000_000 && flow.up.base.bytes <= 1500 * flow.up.base.packets);
}

#[test]
fn a_download_over_ipv6_arrives_intact_and_is_repaired() {
    let Some(run) = run("wifi", &[("family", "ipv6")]) else {
        return;
    };
    let flow = run.flow();
    // A busy machine can make the hop seem long, and the client then takes coded repair.
    assert!(
        flow.up.eack.packets + flow.up.feedback.packets > 0,
        "{flow:?}"
    );
    assert!(
        flow.down.repair.packets + flow.down.symbol.packets > 0,
        "{flow:?}"
    );
}

#[test]
fn unmodified_servers_are_assisted() {
    for (name, program) in [("upload", "caddy"), ("wifi", "caddy"), ("wifi", "ngtcp2")] {
        let Some(run) = run(name, &[("server.program", program)]) else {
            return;
        };
        let help = run.flow().down;
        let help = if name == "upload" {
            help.quack.packets
        } else {
            help.repair.packets + help.symbol.packets
        };
        assert!(help > 0, "{name}, {program}");
    }
}

#[test]
fn a_download_from_caddy_over_a_long_hop_is_decoded_and_its_losses_are_logged() {
    if testbed().is_none() {
        return;
    }
    let logs = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_sidekick-lab"))
        .args("run bursty --real --json --variants assisted --set work.size=2MB".split(' '))
        .args(["--set", "work.time_limit=60s"])
        .env("QLOGDIR", logs.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let run = &report["variants"][0]["runs"][0];
    assert_eq!(run["flows"][0]["bytes"], 2_000_000);
    assert!(run["gateway"]["symbols"].as_u64() > Some(0), "{run}");
    let packrat = &run["flows"][0]["assist"]["packrat"];
    assert!(packrat["decoded"].as_u64() > Some(0), "{packrat}");

    let log = logs.path().read_dir().unwrap().next().unwrap().unwrap();
    let log = std::fs::read_to_string(log.path()).unwrap();
    let records = log.split('\u{1e}').skip(1);
    let logged: u64 = records
        .map(|record| serde_json::from_str::<serde_json::Value>(record).unwrap())
        .filter(|event| event["name"] == "sidekick:loss_attributed")
        .filter(|event| {
            event["data"]["direction"] == "received" && event["data"]["reason"] == "random"
        })
        .filter_map(|event| event["data"]["packets"].as_u64())
        .sum();
    assert!(logged > 0 && Some(logged) <= packrat["loss_reasons"]["random"].as_u64());
}

#[test]
fn an_unfinished_transfer_counts_what_has_arrived() {
    for name in ["upload", "wifi"] {
        let mut scenario = Scenario::named(name).unwrap();
        scenario.set("work.time_limit", "3s").unwrap();
        let Some(testbed) = testbed() else { return };
        let trials = testbed.run(&scenario, &[Variant::Lossless], [1]).unwrap();
        let flow = trials[0].runs[0].flow();
        assert!(
            flow.ending == Ending::TimeLimit && flow.bytes > 0,
            "{flow:?}"
        );
    }
}

#[test]
fn tcp_and_caddy_share_a_queue_before_the_capture_both_ways() {
    let Some(testbed) = testbed() else { return };
    for direction in ["down", "up"] {
        let mut scenario = Scenario::named("lte").unwrap();
        for (key, value) in [
            ("work.direction", direction),
            ("work.time_limit", "2s"),
            ("near.discipline", "fq-codel"),
            ("proxy.after_queue", "true"),
            ("rivals.kernel.tcp", "cubic"),
            ("rivals.kernel.lossless", "true"),
        ] {
            scenario.set(key, value).unwrap();
        }
        let trials = testbed.run(&scenario, &[Variant::Assisted], [1]).unwrap();
        let flows = &trials[0].runs[0].flows;
        assert!(flows.iter().all(|flow| flow.bytes > 0), "{flows:?}");
        assert_eq!(flows[1].down.total(), flows[1].down.base);
    }
}

#[test]
fn ngtcp2_serves_a_rival_of_real_downloads_only() {
    let mut scenario = Scenario::named("wifi").unwrap();
    scenario.set("work.size", "300kB").unwrap();
    scenario.set("rivals.other.program", "ngtcp2").unwrap();
    let refusal = sidekick_lab::simulate(&scenario, Variant::Assisted, [1]).unwrap_err();
    assert!(refusal.to_string().contains("the rival's program"));

    let Some(testbed) = testbed() else { return };
    let trials = testbed.run(&scenario, &[Variant::Assisted], [1]).unwrap();
    assert_eq!(trials[0].runs[0].flows[1].ending, Ending::Complete);

    scenario.set("work.direction", "up").unwrap();
    let refusal = testbed
        .run(&scenario, &[Variant::Assisted], [1])
        .unwrap_err();
    assert!(refusal.to_string().contains("discards uploads"));
}

#[test]
fn a_named_binary_runs_in_place_of_the_usual_one() {
    let Some(testbed) = testbed() else { return };
    let scenario = Scenario::named("wifi").unwrap();
    for (client, proxy, expected) in [
        (Some("/bin/false"), None, "client-0 failed"),
        (None, Some("/bin/false"), "proxy failed"),
        (None, Some("absent"), "cannot find a program at absent"),
    ] {
        let mut binaries = Binaries::default();
        (binaries.client, binaries.proxy) = (client.map(Into::into), proxy.map(Into::into));
        let trials = testbed.run_with(&binaries, &scenario, &[Variant::Assisted], [1]);
        let failure = trials.unwrap_err().to_string();
        assert!(failure.contains(expected), "{failure}");
    }
}

#[test]
fn a_transfer_outlives_the_proxy() {
    let Some(run) = run("upload", &[("proxy.kill_at", "400ms"), ("near.loss", "1%")]) else {
        return;
    };
    assert!(run.gateway.is_none());
}

#[test]
fn media_streams_are_assisted_and_come_out_as_they_went_in() {
    let Some(testbed) = testbed() else {
        return;
    };
    for (name, counter) in [("audio", "reports"), ("multicast", "repairs")] {
        let mut scenario = Scenario::named(name).expect("the name is built in");
        scenario.work.time_limit = std::time::Duration::from_secs(3);
        let trials = testbed.run(&scenario, &[Variant::Assisted], [1]);
        let run = trials.expect("the run succeeds").remove(0).runs.remove(0);
        let receivers = run.playback.expect("it is a stream").receivers;
        assert!(receivers.iter().all(|r| r.played > 100), "{receivers:?}");
        let gateway = run.gateway.expect("the proxy left its counters");
        assert!(gateway[counter].as_u64() > Some(0), "{gateway}");
    }
}

#[test]
fn a_link_marks_real_packets_of_either_version() {
    for family in ["ipv4", "ipv6"] {
        let marking = [
            ("family", family),
            ("far.rate", "2mbit"),
            ("far.discipline", "codel"),
            ("far.ecn", "mark"),
            ("client.cc", "bbr"),
        ];
        let Some(run) = run("upload", &marking) else {
            return;
        };
        let client = &run.flow().ecn.as_ref().expect("the client reports it")["client"];
        assert_eq!(client["state"], "capable", "{client}");
        assert!(client["reported_ce"].as_u64() > Some(0), "{client}");
    }
}
