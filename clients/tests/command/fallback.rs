//! HTTP/1.1 over TCP, where there is no HTTP/3. The table in `curl` runs over it too.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use boring::ssl::{SslAcceptor, SslFiletype, SslMethod};

use crate::curl::both_protocols;
use crate::mock::{Answer, Mock};
use crate::site::*;

/// Answers one request on each connection with the next of `responses`, and closes it abruptly.
fn serve(listener: TcpListener, tls: Option<&Site>, responses: &[&'static str]) {
    let acceptor = tls.map(|site| {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
        builder
            .set_certificate_chain_file(site.path("cert.pem"))
            .unwrap();
        builder
            .set_private_key_file(site.path("key.pem"), SslFiletype::PEM)
            .unwrap();
        builder.build()
    });
    let responses = responses.to_vec();
    std::thread::spawn(move || {
        for (response, stream) in responses.into_iter().zip(listener.incoming()) {
            match &acceptor {
                Some(acceptor) => drop(
                    acceptor
                        .accept(stream.unwrap())
                        .map(|tls| answer(tls, response)),
                ),
                None => answer(stream.unwrap(), response),
            }
        }
    });
}

fn answer(mut stream: impl Read + Write, response: &str) {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    lines.take_while(|line| !line.is_empty()).for_each(drop);
    let _ = stream.write_all(response.as_bytes());
}

fn plain(responses: &[&'static str]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    serve(listener, None, responses);
    url
}

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

#[test]
fn a_server_whose_udp_is_dropped_is_reached_over_tcp() {
    let site = Site::new();
    let (tcp, _silent, port) = both_protocols();
    serve(
        tcp,
        Some(&site),
        &[OK, OK, "HTTP/1.0 200 OK\r\n\r\nperhaps cut", OK],
    );
    let url = format!("https://127.0.0.1:{port}/");
    let output = site
        .fetch(&format!(
            "-v --stats stats -w %{{http_version}} {url} {url}"
        ))
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"ok1.1ok1.1");
    let (trace, stats) = (
        String::from_utf8(output.stderr).unwrap(),
        site.json("stats"),
    );
    assert!(
        trace.contains("* Using HTTP/1.1 over TCP: no answer"),
        "{trace}"
    );
    assert!(
        stats["protocol"] == "HTTP/1.1" && stats["fallback"].is_string(),
        "{stats}"
    );

    fails(
        &mut site.fetch(&format!("-o out {url}")),
        18,
        "before the end",
        "try again",
    );
    fails(
        &mut site.fetch(&format!("--http3-only -m 0.5 {url}")),
        28,
        "--max-time",
        "allow more",
    );
}

#[test]
fn the_certificate_is_checked_over_tcp_too() {
    let site = Site::new();
    let (tcp, _, port) = both_protocols();
    serve(tcp, Some(&Site::new()), &[OK, OK]);
    let url = format!("https://127.0.0.1:{port}/");
    fails(&mut site.fetch(&url), 60, "not trusted", "--cacert");
    assert_eq!(site.fetched(&format!("-k {url}")), b"ok");
}

#[test]
fn a_redirect_to_http_is_followed_unless_only_http3_may_be_used() {
    let site = Site::new();
    let target = plain(&[OK]);
    let mock = Mock::start(&site, move |_, _| {
        Answer::new(302, "").with("location", &target)
    });
    assert_eq!(
        site.fetched(&format!("-L -w %{{scheme}} {}", mock.url)),
        b"okHTTP"
    );
    fails(
        &mut site.fetch(&format!("-L --http3-only {}", mock.url)),
        1,
        "redirected",
        "--http3-only",
    );
    site.fetched(&format!("--stats stats {}", mock.url));
    assert_eq!(site.json("stats")["protocol"], "HTTP/3");
}

#[test]
fn every_framing_is_read_and_a_cut_one_is_an_error() {
    let site = Site::new();
    for (response, exit) in [
        ("HTTP/1.0 200 OK\r\n\r\nok", 0),
        (
            "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\no\r\n1;a\r\nk\r\n0\r\nA: b\r\n\r\n",
            0,
        ),
        ("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok", 18),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n",
            18,
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nxyz\r\n",
            56,
        ),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 3\r\n\r\nok",
            8,
        ),
        ("HTTP/1.1 101 Switching\r\n\r\n", 8),
        ("SSH-2.0\r\n\r\n", 8),
        ("", 52),
    ] {
        site.write("out", "precious");
        let output = site
            .fetch(&format!("-o out {}", plain(&[response])))
            .output()
            .unwrap();
        let expected: &[u8] = if exit == 0 { b"ok" } else { b"precious" };
        assert_eq!(
            (output.status.code(), &*site.read("out")),
            (Some(exit), expected),
            "{response}"
        );
    }
}

#[test]
fn an_answer_ahead_of_the_uploads_end_is_heard() {
    let site = Site::new();
    let url = plain(&["HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n"]);
    fails(
        &mut site.fetch(&format!("-f -T /dev/zero {url}x")),
        22,
        "413",
        "URL",
    );
}
