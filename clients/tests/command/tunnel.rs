//! The tunnel's commands on loopback, with servers that each test starts and allows.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use crate::site::*;

pub fn tunnel_server(site: &Site, listen: &str) -> (Running, String) {
    site.write("token", "open sesame\n");
    listening(&mut site.sidekick(&format!(
        "tunnel serve --listen {listen} --cert cert.pem --key key.pem --token-file token
        --allow 127.0.0.1 --allow ::1/128 --workers 3"
    )))
}

/// The forwarder, and its local address.
fn forwarder(site: &Site, args: &str) -> (Running, String) {
    let args =
        format!("tunnel forward --listen 127.0.0.1:0 --cacert cert.pem --token-file token {args}");
    let mut running = Running::start(site.sidekick(&args).stdout(Stdio::piped()));
    let line = BufReader::new(running.0.stdout.take().unwrap())
        .lines()
        .next();
    let address = line.unwrap().unwrap().replace("listening on udp://", "");
    (running, address)
}

fn patient_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(20)))
        .unwrap();
    socket
}

#[test]
fn fetch_goes_both_ways_in_every_mode_to_either_stack() {
    let site = Site::new();
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    for stack in ["quiche", "tquic"] {
        let (_server, url) = site.serve(&format!("--upload --stack {stack}"));
        for mode in [
            "stream",
            "stream --tunnel-streams 4",
            "datagram",
            "reliable",
            "tecc",
        ] {
            let via = format!("-f --tunnel {tunnel} --token-file token --tunnel-mode {mode}");
            site.fetched(&format!("{via} -T root/file {url}/copy"));
            let body = site.fetched(&format!("{via} --stats stats.json {url}/copy"));
            assert!(body == content(), "{stack}, {mode}");
            assert!(
                site.json("stats.json")["tunnel"]["received"]
                    .as_u64()
                    .unwrap()
                    > 2000
            );
            std::fs::remove_file(site.path("root/copy")).unwrap();
        }
    }
}

#[test]
fn ipv6_works_on_both_sides() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return skip("it needs IPv6");
    }
    let site = Site::new();
    let (_tunnel, tunnel) = tunnel_server(&site, "[::1]:0");
    let (_server, url) = listening(
        &mut site.sidekick("serve --listen [::1]:0 --root root --cert cert.pem --key key.pem"),
    );
    assert!(site.fetched(&format!("--tunnel {tunnel} --token-file token {url}/file")) == content());
}

#[test]
fn the_server_that_answers_is_picked() {
    let (site, silent) = (Site::new(), patient_socket());
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    let (_server, url) = site.serve("");
    let silent = silent.local_addr().unwrap();
    let via = format!("--tunnel https://{silent} --tunnel {tunnel} --token-file token");
    assert!(site.fetched(&format!("{via} {url}/file")) == content());
}

#[test]
fn forward_carries_full_sized_quic() {
    let site = Site::new();
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    let (_server, url) = site.serve("");
    let (_forward, local) = forwarder(
        &site,
        &format!("--tunnel {tunnel} --target 127.0.0.1:{}", port_of(&url)),
    );
    assert!(site.fetched(&format!("https://{local}/file")) == content());
}

#[test]
fn forward_keeps_senders_apart_however_many_come() {
    let (site, target) = (Site::new(), patient_socket());
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    let args = format!(
        "--tunnel {tunnel} --target {}",
        target.local_addr().unwrap()
    );
    let (_forward, local) = forwarder(&site, &args);
    let senders: Vec<_> = (0..150).map(|_| patient_socket()).collect();
    for (sender, number) in senders.iter().zip(0u8..) {
        let mut payload = [!number];
        sender.send_to(&[number], &local).unwrap();
        // A late ACK brings a needless repair, so an earlier sender's datagram may come again.
        while payload != [number] {
            let (_, from) = target.recv_from(&mut payload).unwrap();
            target.send_to(&[!payload[0]], from).unwrap();
        }
        sender.recv(&mut payload).unwrap();
        assert_eq!(payload, [!number]);
    }
}

#[test]
fn forward_names_its_limit_and_outlives_a_restart_of_the_server() {
    let (site, target, sender) = (Site::new(), patient_socket(), patient_socket());
    let (mut server, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    let args = format!(
        "tunnel forward --listen 127.0.0.1:{} -k --token-file token --target {}
        --tunnel {tunnel}/masque{{?target_host,target_port}}",
        free_port(),
        target.local_addr().unwrap()
    );
    let log = std::fs::File::create(site.path("log")).unwrap();
    let mut forward = Running::start(site.sidekick(&args).stdout(Stdio::piped()).stderr(log));
    let mut lines = BufReader::new(forward.0.stdout.take().unwrap()).lines();
    let local = lines
        .next()
        .unwrap()
        .unwrap()
        .replace("listening on udp://", "");
    sender.send_to(&[0; 2000], &local).unwrap();
    sender.send_to(&[1; 1452], &local).unwrap();
    let mut payload = [0; 4000];
    assert_eq!(target.recv(&mut payload).unwrap(), 1452);
    let log = String::from_utf8(site.read("log")).unwrap();
    assert!(
        log.contains("2000 bytes") && log.contains("is 1500 bytes"),
        "{log}"
    );

    server.stop(nix::sys::signal::Signal::SIGKILL);
    let _server = tunnel_server(&site, &tunnel.replace("https://", ""));
    target.set_nonblocking(true).unwrap();
    eventually(|| {
        sender.send_to(b"again", &local).unwrap();
        target.recv(&mut payload).is_ok_and(|len| len == 5)
    });
}

#[test]
fn failures_name_the_cause_and_the_fix() {
    let site = Site::new();
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    let (_server, url) = site.serve("");
    let fetch = |args: &str| site.fetch(&format!("--tunnel {tunnel} {args} {url}/file"));
    fails(&mut fetch(""), 97, "407", "--token-file");
    fails(
        &mut fetch("--token-file token --tunnel-mtu 1260 --tunnel-no-coding"),
        97,
        "MTU",
        "--tunnel-mtu",
    );
    fails(
        &mut fetch("--token-file absent"),
        26,
        "absent",
        "--token-file",
    );
    fails(
        &mut site.fetch(&format!("--tunnel {url} {url}/file")),
        35,
        "no CONNECT-UDP proxy",
        "check",
    );
    fails(
        &mut site.fetch(&format!("--tunnel {tunnel}/x {url}")),
        3,
        "template",
        "target_host",
    );
    site.write("wrong", "guess");
    let forward = format!(
        "tunnel forward -k --listen 127.0.0.1:0 --tunnel {tunnel} --token-file wrong --target 127.0.0.1:{}",
        port_of(&url)
    );
    fails(&mut site.sidekick(&forward), 97, "407", "--token-file");
}

#[test]
fn a_client_written_on_aioquic_works() {
    let python = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python/bin/python");
    assert!(python.exists(), "{python:?} is missing; run scripts/python");
    let site = Site::new();
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    site.write("client.py", include_str!("connect_udp.py"));
    succeeds(&mut site.command(
        python,
        &format!("client.py {} cert.pem token", port_of(&tunnel)),
    ));
}

#[test]
fn every_way_of_saving_a_token_gives_the_same_one() {
    let site = Site::new();
    let (_server, url) = site.serve("");
    let (_tunnel, tunnel) = tunnel_server(&site, "127.0.0.1:0");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    for saved in [
        "open sesame".into(),
        "\n open sesame \t\r\n\r\n".into(),
        "\u{feff}open sesame\r".into(),
        utf16("\u{feff}open sesame\r\n", u16::to_le_bytes),
        utf16("\u{feff}open sesame", u16::to_be_bytes),
        utf16("open sesame\n", u16::to_le_bytes),
        utf16("open sesame\n", u16::to_be_bytes),
    ] {
        site.write("saved", &saved);
        let args = format!("-I --tunnel {tunnel} --token-file saved {url}/file");
        assert_eq!(site.status(&args), 200, "{saved:?}");
    }
}
