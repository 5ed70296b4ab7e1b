//! The configuration file, the metrics and the list of sessions.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::Value;

use crate::client::{Path, Sockets};
use crate::command_line::assert_refused;
use crate::network::{Family, Network, eventually, isolated, run};
use crate::process::{BINARY, Proxy};
use crate::routers::assist;

const METRICS: &str = "127.0.0.1:9153";

fn file(name: &str, text: &str) -> String {
    let path = format!("{}/{name}", env!("CARGO_TARGET_TMPDIR"));
    fs::write(&path, text).unwrap();
    path
}

fn ask(request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(METRICS).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn get(path: &str) -> String {
    let mut response = String::new();
    eventually("the workers answer", || {
        response = ask(&format!("GET {path} HTTP/1.1\r\nhost: gateway\r\n\r\n"));
        response.starts_with("HTTP/1.1 200")
    });
    response.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[test]
fn a_bad_configuration_gets_one_line_with_its_place() {
    let typo = file("typo.toml", "interfaces = ['lo']\n[limits]\nsesions = 1\n");
    let empty = file("empty.toml", "");
    for (path, words) in [
        (&typo[..], ["typo.toml:3:", "`sessions`"]),
        (&empty, ["no interface", "--interface"]),
        ("/dev/zero", ["1 MiB", "--config"]),
        ("/", ["directory", "--config"]),
    ] {
        let mut proxy = Command::new(BINARY);
        proxy.args(["--config", path]);
        assert_refused(proxy, "--check", &words);
    }
}

#[test]
fn a_configured_proxy_shows_its_counters_and_sessions() {
    isolated(|| {
        let network = Network::new();
        run("ip link set lo up");
        let text = format!("interfaces = ['absent']\nmetrics = '{METRICS}'\nworkers = 2\n");
        let mut command = Command::new(BINARY);
        command.args(["--config", &file("good.toml", &text)]);
        let _proxy = Proxy::start_with(command, "-i lan");
        let client = assist(Sockets::new(&network, Family::V6));
        client
            .path
            .send(&[b"\x0bSK\x01".to_vec()], client.path.peer());

        eventually("the drop is counted", || {
            get("/metrics").contains("stage=\"rejected\",cause=\"truncated\"} 1\n")
        });
        let metrics = get("/metrics");
        assert!(metrics.contains("sidekick_repairs_total{interface=\"lan\",worker=\"1\"} "));
        assert!(metrics.ends_with("# EOF\n"), "{metrics}");

        let status: Value = serde_json::from_str(&get("/status.json")).unwrap();
        let session = &status["sessions"][0];
        assert_eq!(session["peer"], client.path.peer().to_string());
        for figure in ["rtt_ms", "loss", "repairs"] {
            assert!(session[figure].as_f64() > Some(0.0), "{status}");
        }
        assert!(get("/status").ends_with("1 of 1 sessions\n"));
    });
}

#[test]
fn the_live_page_says_who_is_helped_and_keeps_names_as_text() {
    isolated(|| {
        let network = Network::new();
        run("ip link set lo up");
        run("ip link property add dev lan altname <b>&lan");
        let _proxy = Proxy::start(&format!("-i <b>&lan --metrics {METRICS}"));
        assert!(get("/live").contains("No client has asked"));
        let _client = assist(Sockets::new(&network, Family::V4));
        eventually("the repairs are sampled", || {
            get("/live").contains("The gateway is ")
        });
        let page = get("/live");
        assert!(page.contains("on &lt;b&gt;&amp;lan"), "{page}");
        assert_eq!(page.matches("<svg").count(), 4);
    });
}

#[test]
fn it_assists_within_sixteen_mebibytes() {
    isolated(|| {
        let network = Network::new();
        run("ip link set lo up");
        let proxy = Proxy::start(&format!("-i lan --memory 16MiB --metrics {METRICS}"));
        assist(Sockets::new(&network, Family::V4));
        get("/live");
        let status = &proxy.threads()[0];
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kibibytes: u64 = peak.unwrap().trim_end_matches("kB").trim().parse().unwrap();
        assert!(kibibytes < 16 << 10, "{kibibytes} KiB");
        assert!(proxy.stop().count("gateway/repairs") > 0);
    });
    assert_refused(
        Command::new(BINARY),
        "-i lo --check --memory 2MiB",
        &["too little", "9 MiB"],
    );
}

#[test]
fn the_metrics_port_outlasts_bad_clients() {
    isolated(|| {
        run("ip link set lo up");
        let proxy = Proxy::start(&format!("-i lo --metrics {METRICS}"));
        let _silent = TcpStream::connect(METRICS).unwrap();
        let endless = format!("{:a<8192}", "GET /");
        for (request, status) in [
            ("\0\r\n\r\n", "400"),
            (&endless, "400"),
            ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
            ("GET /etc/passwd HTTP/1.1\r\n\r\n", "404"),
        ] {
            assert!(ask(request).starts_with(&format!("HTTP/1.1 {status}")));
        }
        assert!(get("/").contains("0 of 0 sessions"));
        let arguments = format!("-i lo --metrics {METRICS}");
        assert_refused(Command::new(BINARY), &arguments, &["in use", "--metrics"]);
        proxy.stop();
    });
}
