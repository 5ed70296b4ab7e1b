//! Transfers that work, and what is left when they do not.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use nix::sys::signal::Signal;
use sidekick::Controller;

use crate::site::*;

#[test]
fn every_controller_downloads_and_uploads() {
    for controller in Controller::all() {
        let site = Site::new();
        let (_server, url) = site.serve(&format!("--upload --cc {controller}"));
        assert_eq!(site.fetched(&format!("-sSf -o copy {url}/file")), b"");
        site.fetched(&format!("-f --cc {controller} -T copy {url}/"));
        assert!(site.read("root/copy") == content(), "{controller}");
    }
}

#[test]
fn standard_input_and_output_carry_bodies() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    let mut upload = site.begin_upload(&format!("-f {url}/piped"));
    drop(upload.0.stdin.take());
    assert!(upload.wait().success());
    assert!(site.fetched(&format!("{url}/piped")) == content());

    site.write("root/small", "second");
    site.write("log", "first ");
    for output in ["-", "/dev/stdout"] {
        let log = File::options().append(true).open(site.path("log")).unwrap();
        succeeds(site.fetch(&format!("-o {output} {url}/small")).stdout(log));
    }
    assert_eq!(site.read("log"), b"first secondsecond");
}

#[test]
fn data_is_joined_as_curl_joins_it() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    site.write("lines", "x\r\ny\n");
    site.fetched(&format!(
        "-f -d a=1 --data-binary @lines -d @lines -d -5 {url}/form"
    ));
    assert_eq!(site.read("root/form"), b"a=1&x\r\ny\n&xy&-5");
    site.fetched(&format!("-f --data-binary @root/file {url}/form"));
    assert!(site.read("root/form") == content());
    assert_eq!(site.status(&format!("-X DELETE -d a {url}/form")), 405);
}

#[test]
fn odd_names_and_empty_files_survive_the_round_trip() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    site.write("50% é?.txt", "");
    succeeds(site.fetch(&format!("-f {url} -T")).arg("50% é?.txt"));
    assert_eq!(site.list("root"), ["50% é?.txt", "file"]);
    succeeds(
        site.fetch("-f -o back")
            .arg(format!("{url}/50%25 é%3F.txt?query#fragment")),
    );
    assert_eq!(site.read("back"), b"");
}

#[test]
fn names_and_both_address_families_are_verified() {
    let site = Site::new();
    let (_server, url) = site.serve("");
    assert_eq!(
        site.status(&format!("localhost:{}/file", port_of(&url))),
        200
    );
    succeeds(
        site.sidekick(&format!("fetch {url}/file"))
            .env("SSL_CERT_FILE", "cert.pem"),
    );
    // Containers often have no IPv6.
    if std::net::UdpSocket::bind("[::1]:0").is_ok() {
        let (_server, url) = site.serve("--listen [::1]:0");
        assert!(site.fetched(&format!("{url}/file")) == content());
    }
}

#[test]
fn an_existing_file_is_replaced_only_by_a_whole_download() {
    let site = Site::new();
    let (_server, url) = site.serve("");
    site.write("kept", "precious");
    fs::set_permissions(site.path("kept"), Permissions::from_mode(0o600)).unwrap();
    symlink("kept", site.path("link")).unwrap();
    let before = site.list("");
    for output in ["link", "new"] {
        fails(
            &mut site.fetch(&format!("-f -o {output} {url}/absent")),
            22,
            "404",
            "URL",
        );
    }
    assert_eq!(
        (site.read("kept"), site.list("")),
        (b"precious".to_vec(), before)
    );

    site.fetched(&format!("-o link {url}/file"));
    assert!(site.read("kept") == content() && site.path("link").is_symlink());
    assert_eq!(
        fs::metadata(site.path("kept"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
}

#[test]
fn a_download_that_is_cut_off_is_an_error_spares_the_old_file_and_is_not_resumed_into_another() {
    let site = Site::new();
    let (_server, url) = site.serve("");
    let huge = File::create(site.path("root/huge")).unwrap();
    huge.set_len(50 << 30).unwrap();
    site.write("kept", "precious");
    let mut fetch = site.fetch(&format!("-s -o kept {url}/huge"));
    let mut download = Running::start(fetch.env("QLOGDIR", "logs"));
    let logged = || {
        Some(
            site.read(&format!("logs/{}", site.list("logs").pop()?))
                .len(),
        )
    };
    eventually(|| site.path("logs").exists() && logged() > Some(100_000));
    huge.set_len(0).unwrap();
    assert_eq!(download.wait().code(), Some(18));
    assert_eq!(site.read("kept"), b"precious");

    let part = fs::metadata(site.path("kept.sidekick-part")).unwrap().len();
    huge.write_all_at(b"end", part).unwrap();
    let status = site.status(&format!("-C - -o kept {url}/huge"));
    assert!(part > 0 && status == 200 && site.read("kept") == site.read("root/huge"));
    assert!(!site.path("kept.sidekick-part").exists());
}

#[test]
fn a_reader_that_leaves_is_a_write_error() {
    let site = Site::new();
    let (_server, url) = site.serve("");
    let mut download = Running::start(site.fetch(&format!("-s {url}/file")).stdout(Stdio::piped()));
    download
        .0
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut [0; 10])
        .unwrap();
    assert_eq!(download.wait().code(), Some(23));
    fails(
        &mut site.fetch(&format!("-o /dev/full {url}/file")),
        23,
        "No space",
        "room",
    );
}

#[test]
fn a_signal_ends_a_fetch_and_its_stats_are_still_written() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    let mut upload = site.begin_upload(&format!("--stats stats.json {url}/new"));
    assert_eq!(
        upload.stop(Signal::SIGTERM).signal(),
        Some(Signal::SIGTERM as i32)
    );
    let stats = site.json("stats.json");
    assert_eq!(stats["error"], "interrupted");
    assert!(stats["connection"]["body_bytes_sent"].as_u64() > Some(0));
}

#[test]
fn both_ends_write_stats_and_qlogs() {
    let site = Site::new();
    let mut serve = site.sidekick("serve --listen 127.0.0.1:0 --root root --stats server.json");
    let (mut server, url) = listening(serve.env("QLOGDIR", "logs"));
    succeeds(
        site.fetch(&format!("-k --stats client.json {url}/file"))
            .env("QLOGDIR", "logs"),
    );
    assert!(server.stop(Signal::SIGINT).success());

    let (client, server) = (site.json("client.json"), site.json("server.json"));
    assert_eq!(
        (&client["version"], &server["version"]),
        (&1.into(), &1.into())
    );
    assert_eq!(client["connection"]["body_bytes_received"], content().len());
    assert_eq!(server["connections"][0]["body_bytes_sent"], content().len());
    let number = |name: &str| client["connection"][name].as_f64().unwrap();
    let bits = number("goodput_bits_per_second") * number("elapsed_seconds");
    assert_eq!((bits / 8.0).round() as usize, content().len());

    let megabytes = client["connection"]["megabyte_seconds"].as_array().unwrap();
    assert_eq!(megabytes.len(), content().len() / 1_000_000);
    assert!(megabytes[2].as_f64().unwrap() <= number("elapsed_seconds"));

    let logs = site.list("logs");
    assert!(
        logs[0].starts_with("client-") && logs[1].starts_with("server-"),
        "{logs:?}"
    );
    for log in logs {
        let text = String::from_utf8(site.read(&format!("logs/{log}"))).unwrap();
        assert!(text.contains("packet_sent"));
        assert!(text.contains("sidekick:megabyte"));
        for record in text.split('\u{1e}').skip(1) {
            serde_json::from_str::<serde_json::Value>(record).unwrap();
        }
    }
}
