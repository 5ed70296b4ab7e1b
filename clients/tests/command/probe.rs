//! `sidekick probe`, on loopback and across a gateway in network namespaces.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::hosts::{Host, is_isolated};
use crate::peers::caddy;
use crate::site::*;

const PROBE: &str = "probe --cacert cert.pem --time 60";

fn report(site: &Site, args: &str) -> String {
    String::from_utf8(succeeds(&mut site.sidekick(&format!("{PROBE} {args}")))).unwrap()
}

/// The error of a probe whose downloads are reported, and whose uploads are refused.
fn refusal(site: &Site, args: &str) -> String {
    let output = site.sidekick(&format!("{PROBE} {args}")).output().unwrap();
    assert_eq!(output.status.code(), Some(22), "{output:?}");
    let report = String::from_utf8(output.stdout).unwrap();
    assert_eq!(report.matches("3 downloads").count(), 2, "{report}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn it_only_downloads_unless_it_is_asked_to_upload() {
    let site = Site::new();
    let (mut server, url) = site.serve("--upload --stats server.json");
    let report = report(&site, &format!("{url}/file"));
    assert!(report.contains("none answered"), "{report}");
    assert!(report.contains("not measured; add --upload"), "{report}");
    assert_eq!(report.matches("Mbit/s").count(), 2);
    let mut absent = site.sidekick(&format!("{PROBE} {url}/absent"));
    fails(&mut absent, 22, "404", "URL");
    assert!(server.stop(Signal::SIGTERM).success());
    assert_eq!(uploaded(&site), [0u64; 0]);
}

/// The body bytes of each connection that brought the server any.
fn uploaded(site: &Site) -> Vec<u64> {
    let stats = site.json("server.json");
    let connections = stats["connections"].as_array().unwrap().iter();
    let sizes = connections.map(|each| each["body_bytes_received"].as_u64().unwrap());
    sizes.filter(|&size| size > 0).collect()
}

#[test]
fn its_uploads_reach_our_server_and_leave_nothing_there() {
    for stack in ["quiche", "tquic"] {
        let site = Site::new();
        let (mut server, url) =
            site.serve(&format!("--upload --stack {stack} --stats server.json"));
        let report = report(&site, &format!("--upload {url}/file"));
        assert!(report.contains(&format!("PUT {url}/sidekick-probe-")));
        assert_eq!(report.matches("3 uploads").count(), 2, "{report}");
        assert_eq!(report.matches("no gateway answered").count(), 2);
        let error = refusal(&site, &format!("--upload-url {url}/file {url}/file"));
        assert!(error.contains("status 412"), "{error}");
        assert!(server.stop(Signal::SIGTERM).success());
        let sizes = uploaded(&site);
        assert_eq!(sizes.len(), 6, "{sizes:?}");
        assert!(sizes.iter().all(|&size| size <= content().len() as u64));
        assert_eq!(site.list("root"), ["file"]);
        assert!(site.read("root/file") == content());
    }
}

#[test]
fn another_server_takes_its_uploads_only_at_a_url_that_reads_them() {
    let site = Site::new();
    let (_caddy, url) = caddy(&site);
    let error = refusal(&site, &format!("--upload {url}/file"));
    assert!(error.contains("; give --upload-url"), "{error}");
    let report = report(&site, &format!("--upload-url {url}/echo {url}/file"));
    assert_eq!(report.matches("3 uploads").count(), 2, "{report}");
}

/// `client -- radio -- gateway -- server`, where the radio and the server can drop uploaded packets.
#[test]
fn it_tells_on_which_side_of_the_gateway_an_upload_loses_packets() {
    if !is_isolated() {
        return;
    }
    let site = Site::new();
    let [client, radio, gateway, server] = ["client", "radio", "gateway", "server"].map(Host::new);
    client.attach(radio, "192.0.2", "2001:db8:1");
    radio.attach(gateway, "203.0.113", "2001:db8:2");
    server.attach(gateway, "198.51.100", "2001:db8:3");
    radio.forward();
    gateway.forward();
    gateway.run("ip route add 192.0.2.0/24 via 203.0.113.2");
    // A rule would otherwise drop a whole batch of packets at once.
    client.run("ethtool -K radio tx-udp-segmentation off");
    let serve = "serve --listen 198.51.100.2:443 --root root --upload";
    let _server = listening(&mut server.sidekick(&site, serve));

    let program = Path::new(env!("CARGO_BIN_EXE_sidekick")).with_file_name("sidekick-proxy");
    assert!(program.exists(), "run `cargo build --workspace` first");
    let mut proxy = site.command("nsenter", "--net=/run/netns/gateway");
    proxy.arg(program).args(["--interface", "radio"]);
    let mut proxy = Running::start(proxy.stderr(Stdio::piped()));
    let mut log = BufReader::new(proxy.0.stderr.as_mut().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("ready")));

    let probe = |lossy: Host| {
        lossy.run(
            "nft add table ip loss
            nft 'add chain ip loss in { type filter hook prerouting priority 0; }'
            nft 'add rule ip loss in udp dport 443 meta length > 1000 numgen inc mod 25 == 24 drop'",
        );
        let args = "probe -k --time 60 --upload https://198.51.100.2/file";
        let report = String::from_utf8(succeeds(&mut client.sidekick(&site, args))).unwrap();
        lossy.run("nft delete table ip loss");
        report.split_once("Uploads:").unwrap().1.to_owned()
    };
    let near = probe(radio);
    assert!(loss(&near, "Near side") > 2.0, "{near}");
    assert!(!near.contains("has lost nothing"), "{near}");
    let far = probe(server);
    assert!(loss(&far, "Far side") > 2.0, "{far}");
    assert!(
        loss(&far, "Far side") > loss(&near, "Far side"),
        "{near}{far}"
    );
    assert!(far.contains("losses are beyond the gateway"), "{far}");
}

/// In percent.
fn loss(report: &str, side: &str) -> f64 {
    let line = report.lines().find(|line| line.starts_with(side)).unwrap();
    let (_, rest) = line.split_once("loss ").unwrap();
    rest.split_once('%').unwrap().0.parse().unwrap()
}
