//! ECN on real sockets, where datagrams leave and arrive in batches.

use std::fs::File;
use std::net::UdpSocket;

use serde_json::Value;

use crate::peers::{await_server, peer};
use crate::site::*;
use crate::tunnel::tunnel_server;

fn fetch_stats(site: &Site, args: &str) -> Value {
    site.fetched(&format!("-f --stats stats.json {args}"));
    site.json("stats.json")
}

#[track_caller]
fn assert_capable(ecn: &Value) {
    assert_eq!(ecn["state"], "capable", "{ecn}");
    assert!(ecn["reported_ect0"].as_u64() > Some(1000), "{ecn}");
}

#[test]
fn both_stacks_mark_and_count_in_both_families_on_one_socket() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return skip("it needs IPv6");
    }
    let site = Site::new();
    for stack in ["quiche", "tquic"] {
        // Only a socket on the wildcard address takes both families.
        let (_server, url) = site.serve(&format!("--listen [::]:0 --stack {stack}"));
        for host in ["127.0.0.1", "[::1]"] {
            let stats = fetch_stats(&site, &format!("https://{host}:{}/file", port_of(&url)));
            let ecn = &stats["connection"]["ecn"];
            assert!(
                ecn["received_ect0"].as_u64() > Some(1000),
                "{stack}, {host}: {ecn}"
            );
        }
    }
}

#[test]
fn no_ecn_turns_it_off_at_either_end() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload --no-ecn");
    let stats = fetch_stats(&site, &format!("-T root/file {url}/one"));
    assert_eq!(stats["connection"]["ecn"]["failure"], "no-counts");
    let stats = fetch_stats(&site, &format!("--no-ecn -T root/file {url}/two"));
    assert_eq!(stats["connection"]["ecn"]["state"], "off");
}

#[test]
fn a_tunnel_carries_marks_only_by_agreement() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload --stack tquic");
    let through = |listen: &str, name: &str| {
        let (_tunnel, tunnel) = tunnel_server(&site, listen);
        let via = format!("--tunnel {tunnel} --token-file token");
        fetch_stats(&site, &format!("{via} -T root/file {url}/{name}"))
    };
    let stats = through("127.0.0.1:0", "one");
    assert_capable(&stats["connection"]["ecn"]);
    assert_capable(&stats["tunnel"]["ecn"]);
    let stats = through("127.0.0.1:0 --no-ecn", "two");
    assert_eq!(stats["connection"]["ecn"]["failure"], "no-counts");
}

#[test]
fn ngtcp2_and_fetch_validate_each_other() {
    let (site, port) = (Site::new(), free_port());
    let args = format!("--no-quic-dump --no-http-dump -d root 127.0.0.1 {port} key.pem cert.pem");
    let log = File::create(site.path("log")).unwrap();
    let _server = Running::start(peer(&site, "gtlsserver", &args).stderr(log));
    let url = await_server(&site, port);
    let download = fetch_stats(&site, &format!("{url}/file"));
    assert!(download["connection"]["ecn"]["received_ect0"].as_u64() > Some(1000));
    let log = String::from_utf8_lossy(&site.read("log")).into_owned();
    assert!(log.contains("path is ECN capable") && !log.contains("not ECN capable"));
    assert_capable(&fetch_stats(&site, &format!("-T root/file {url}/file"))["connection"]["ecn"]);
}
