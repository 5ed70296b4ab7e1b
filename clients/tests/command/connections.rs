//! Connections are shared, and replaced when the server or the path ends them.

use std::io::Read;

use nix::sys::signal::Signal;

use crate::mock::{Answer, Fault, Manner, Mock, file, version};
use crate::site::*;

fn echo_path(site: &Site) -> Mock {
    Mock::start(site, |_, request| {
        Answer::new(200, request.get(":path").unwrap().repeat(900))
    })
}

#[test]
fn urls_of_one_origin_share_a_connection_and_keep_their_order() {
    for flags in ["", "-Z", "-Z --parallel-max 3"] {
        let site = Site::new();
        let mock = echo_path(&site);
        // More than the server's limit on streams.
        let urls: String = (0..50).map(|n| format!(" {}/{n}", mock.url)).collect();
        let expected: String = (0..50).map(|n| format!("/{n}").repeat(900) + "|").collect();
        assert!(
            site.fetched(&format!("{flags} -w | {urls}")) == expected.as_bytes(),
            "{flags}"
        );
        assert!(mock.seen().iter().all(|request| request.connection == 0));
    }
}

#[test]
fn parallel_transfers_do_not_wait_for_each_other_and_any_failure_counts() {
    let site = Site::new();
    let mock = Mock::start(&site, |_, request| match request.get(":path") {
        Some("/slow") => Answer::new(200, "slow").fault(Fault::Stall),
        Some("/absent") => Answer::new(404, ""),
        _ => Answer::new(200, "quick"),
    });
    let url = &mock.url;
    let mut both = Running::start(&mut site.fetch(&format!("-sZ -O -O {url}/slow {url}/quick")));
    eventually(|| site.path("quick").exists());
    both.stop(Signal::SIGTERM);
    assert!(!site.path("slow").exists());
    fails(
        &mut site.fetch(&format!("-fZ -O -O {url}/absent {url}/last")),
        22,
        "404",
        "URL",
    );
    assert_eq!(site.read("last"), b"quick");
}

#[test]
fn large_bodies_go_side_by_side_in_both_directions() {
    for stack in ["quiche", "tquic"] {
        let site = Site::new();
        let (_server, url) = site.serve(&format!("--upload --stack {stack}"));
        site.fetched(&format!("-fZ -T root/file -T root/file {url}/a {url}/b"));
        assert!(site.fetched(&format!("-fZ {url}/a {url}/b {url}/file")) == content().repeat(3));
    }
}

#[test]
fn a_request_that_the_server_did_not_process_goes_again() {
    for fault in [Fault::Reject, Fault::GoAway] {
        let site = Site::new();
        let mock = Mock::start(&site, move |number, _| {
            Answer::new(200, "ok").fault((number == 1).then_some(fault))
        });
        let url = &mock.url;
        assert_eq!(
            site.fetched(&format!("--stats stats -d a {url} {url}")),
            b"okok"
        );
        let (stats, last) = (site.json("stats"), mock.seen().pop().unwrap());
        assert_eq!((last.connection, last.is_resumed), (1, true), "{fault:?}");
        assert_eq!(stats["repeats"]["rejected"], 1);
        assert_eq!(stats["session_resumed"], true);

        let mock = Mock::start(&site, move |_, _| Answer::new(200, "").fault(fault));
        fails(&mut site.fetch(&mock.url), 56, "rejected", "try again");
        assert_eq!(mock.seen().len(), 6);
    }
}

#[test]
fn the_library_sends_a_rejected_download_again() {
    let site = Site::new();
    let mock = Mock::start(&site, |number, _| {
        Answer::new(200, "ok").fault((number == 0).then_some(Fault::Reject))
    });
    let (url, trust) = (mock.url.parse().unwrap(), sidekick::Trust::anyone());
    let head = sidekick::download(&url, &trust, sidekick::Discard).unwrap();
    assert_eq!((head.status(), mock.seen().len()), (Some(200), 2));
}

#[test]
fn a_connection_that_the_server_no_longer_answers_is_replaced() {
    let check = |manner, second_version, args: &str| {
        let site = Site::new();
        let mock = Mock::start(&site, move |number, request| match number {
            0 => file(request, 0, manner).fault(Fault::Forget),
            _ => file(request, second_version, manner),
        });
        let output = site
            .fetch(&format!("--stats stats {args} {}", mock.url))
            .output()
            .unwrap();
        assert_eq!(site.json("stats")["repeats"]["abandoned"], 1);
        let bytes = std::fs::read(site.path("out")).unwrap_or(output.stdout);
        let range = mock.seen()[1].get("if-range").map(String::from);
        (
            output.status.code().unwrap(),
            bytes == version(second_version),
            range,
        )
    };
    let tag = || Some("\"v0\"".to_string());
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(check(Manner::Etag, 0, ""), (0, true, tag())));
        scope.spawn(|| assert_eq!(check(Manner::Etag, 1, ""), (33, false, tag())));
        scope.spawn(|| assert_eq!(check(Manner::Etag, 1, "-o out"), (0, true, tag())));
        scope.spawn(|| assert_eq!(check(Manner::NoValidator, 1, "-o out"), (0, true, None)));
    });
}

#[test]
fn a_stateless_reset_is_named() {
    let site = Site::new();
    let (mut server, url) = site.serve("--upload");
    let mut upload = site.begin_upload(&format!("{url}/new"));
    server.stop(Signal::SIGKILL);
    let _server = site.serve(&format!("--upload --listen 127.0.0.1:{}", port_of(&url)));
    let mut line = String::new();
    upload
        .0
        .stderr
        .take()
        .unwrap()
        .read_to_string(&mut line)
        .unwrap();
    assert!(
        upload.wait().code() == Some(56) && line.contains("stateless reset"),
        "{line}"
    );
}

#[test]
fn a_transfer_that_is_too_slow_is_given_up() {
    let site = Site::new();
    let mock = Mock::start(&site, |_, _| Answer::new(200, "ab").fault(Fault::Stall));
    let mut fetch = site.fetch(&format!("-y 1 -Y 100 -o out {}", mock.url));
    fails(&mut fetch, 28, "slower than 100 bytes", "-Y");
}

#[test]
fn a_limited_rate_is_not_exceeded() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    for args in ["-o /dev/null", "-T root/file"] {
        let time = site.fetched(&format!(
            "--limit-rate 6M -w %{{time_total}} {args} {url}/file"
        ));
        assert!(String::from_utf8(time).unwrap().parse::<f64>().unwrap() > 0.4);
    }
}

#[test]
fn names_may_have_a_trailing_dot_or_accents() {
    let site = Site::new();
    let made =
        rcgen::generate_simple_self_signed(["localhost", "xn--bcher-kva.test"].map(String::from))
            .unwrap();
    site.write("cert.pem", made.cert.pem());
    site.write("key.pem", made.signing_key.serialize_pem());
    let mock = Mock::start(&site, |_, request| {
        Answer::new(200, request.get(":authority").unwrap())
    });
    let port = port_of(&mock.url);
    for (host, pinned, sent) in [
        ("localhost.", "localhost", "localhost."),
        ("bücher.test", "xn--bcher-kva.test", "xn--bcher-kva.test"),
        ("BÜCHER.test.", "bücher.test.", "xn--bcher-kva.test."),
        ("b%C3%BCcher.test", "bücher.test", "xn--bcher-kva.test"),
    ] {
        let answer = site.fetched(&format!(
            "--resolve {pinned}:{port}:127.0.0.1 https://{host}:{port}/"
        ));
        assert_eq!(answer, format!("{sent}:{port}").as_bytes());
    }
}
