//! `sidekick media` between two UDP ports.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::{ChildStdout, Stdio};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::site::{Running, Site, fails};

const KEY: &str = "a key of a sound length";

/// Starts an end, and returns the address that it listens on and the rest of its output.
fn start(site: &Site, args: &str) -> (Running, String, BufReader<ChildStdout>) {
    let mut command = site.sidekick(&format!("media {args}"));
    let mut running = Running::start(command.stdout(Stdio::piped()).stderr(Stdio::null()));
    let (mut output, mut line) = (
        BufReader::new(running.0.stdout.take().unwrap()),
        String::new(),
    );
    output.read_line(&mut line).unwrap();
    let address = line.trim().strip_prefix("listening on udp://").unwrap();
    (running, address.into(), output)
}

#[test]
fn datagrams_come_out_as_they_went_in() {
    let site = Site::new();
    site.write("unix", format!("{KEY}\n"));
    let windows = format!("\u{feff}{KEY} \r\n");
    site.write(
        "windows",
        windows
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let player = UdpSocket::bind("127.0.0.1:0").unwrap();
    player
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let output = player.local_addr().unwrap();
    let (mut receiver, to, summary) = start(
        &site,
        &format!(
            "receive --listen 127.0.0.1:0 --key-file unix --output udp://{output} --deadline 10s --once"
        ),
    );
    let (mut sender, input, _) = start(
        &site,
        &format!(
            "send --to {to} --key-file windows --input udp://127.0.0.1:0 --fec --stats sent.json"
        ),
    );

    player.send_to(&[0; 1401], &input).unwrap();
    let mut buffer = [0; 2000];
    for size in (0..=1400).step_by(50) {
        let datagram = vec![size as u8; size];
        player.send_to(&datagram, &input).unwrap();
        let len = player.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..len], datagram);
    }
    assert!(sender.stop(Signal::SIGINT).success() && receiver.wait().success());
    assert_eq!(site.json("sent.json")["media"]["oversized_frames"], 1);
    let first = summary.lines().next().unwrap().unwrap();
    assert_eq!(first, "played    29 datagrams; 0 lost");
}

#[test]
fn a_wrong_key_is_reported_at_both_ends() {
    let site = Site::new();
    site.write("key", KEY);
    site.write("other", KEY.to_uppercase());
    let (mut receiver, to, _) = start(
        &site,
        "receive --listen 127.0.0.1:0 --key-file key --stats got.json",
    );
    let send = format!("media send --to {to} --key-file other --duration 100ms");
    let sent = site.sidekick(&send).output().unwrap();
    assert!(String::from_utf8_lossy(&sent.stdout).contains("sent      5 datagrams"));
    assert!(String::from_utf8_lossy(&sent.stderr).contains("the same key"));
    assert!(receiver.stop(Signal::SIGTERM).success());
    let got = &site.json("got.json")["media"];
    assert_eq!(got["played"], 0);
    assert!(got["refused"]["unauthentic"].as_u64().unwrap() >= 5);
}

#[test]
fn mistakes_get_one_line() {
    let site = Site::new();
    site.write("key", KEY);
    site.write("empty", "\n");
    let holder = UdpSocket::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap();
    for (args, code, cause, fix) in [
        (
            "receive --key-file absent".into(),
            26,
            "absent",
            "--key-file",
        ),
        (
            "receive --key-file empty".into(),
            26,
            "is empty",
            "one line",
        ),
        (
            "receive --key-file key --deadline 11s".into(),
            2,
            "10s",
            "--help",
        ),
        (
            "send --key-file key --to 127.0.0.1".into(),
            2,
            "--to",
            "port",
        ),
        (
            format!("send --key-file key --to {taken} --input {taken}"),
            2,
            "udp://",
            "--help",
        ),
        (
            format!("send --key-file key --to {taken} --input udp://{taken}"),
            2,
            "input itself",
            "port",
        ),
        (
            format!("receive --key-file key --listen {taken}"),
            45,
            "in use",
            "port",
        ),
    ] {
        let args: String = args;
        fails(
            &mut site.sidekick(&format!("media {args}")),
            code,
            cause,
            fix,
        );
    }
}

#[test]
fn a_bad_key_file_is_refused_with_the_cause() {
    let site = Site::new();
    for (saved, cause) in [
        (&b" \r\n"[..], "empty"),
        (b"\xef\xbb\xbf", "empty"),
        (b"one\ntwo\n", "more than one line"),
        (b"cl\xe9\n", "not UTF-8"),
        (b"key\0\x01", "not UTF-8"),
        (b"key\x01", "not UTF-8"),
        (&[b'a'; 4097], "at most 4 KiB"),
    ] {
        site.write("key", saved);
        let command = &mut site.sidekick("media receive --key-file key");
        fails(command, 26, cause, "one line");
    }
}
