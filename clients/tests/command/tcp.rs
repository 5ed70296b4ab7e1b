//! `serve --tcp`: HTTP/1.1 on the same port, which announces HTTP/3.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use boring::ssl::{SslConnector, SslMethod, SslStream, SslVerifyMode};
use nix::sys::signal::Signal;

use crate::site::*;

fn send(url: &str, requests: &str) -> SslStream<TcpStream> {
    let mut tls = SslConnector::builder(SslMethod::tls()).unwrap();
    tls.set_verify(SslVerifyMode::NONE);
    let stream = TcpStream::connect(url.trim_start_matches("https://")).unwrap();
    let mut stream = tls.build().connect("localhost", stream).unwrap();
    stream.write_all(requests.as_bytes()).unwrap();
    stream
}

#[test]
fn curl_downloads_and_is_told_of_http_3() {
    let site = Site::new();
    let (_server, url) = site.serve("--tcp --access-log log");
    let format = "%{http_code},%{num_connects},%header{alt-svc}|";
    let args =
        format!("-qs --noproxy * --cacert cert.pem -w {format} -o a -o b {url}/file {url}/absent");
    let answers = succeeds(&mut site.command("curl", &args));
    let alt_svc = format!("h3=\":{}\"; ma=86400", port_of(&url));
    assert_eq!(
        String::from_utf8(answers).unwrap(),
        format!("200,1,{alt_svc}|404,0,{alt_svc}|")
    );
    assert!(site.read("a") == content());
    assert_eq!(
        String::from_utf8(site.read("log")).unwrap().lines().count(),
        2
    );
}

#[test]
fn requests_are_framed_safely() {
    let site = Site::new();
    site.write("root/text", "0123456789");
    let (_server, url) = site.serve("--tcp --upload");
    let get = "GET /text HTTP/1.1|host: a|";
    let last = format!("{get}Connection: keep-alive, Close||");
    for (requests, statuses) in [
        (
            format!("{get}range: bytes=1-2||{get}if-none-match: *||{last}"),
            "206 304 200",
        ),
        (
            format!("HEAD https://a/text HTTP/1.1|host: a||{last}"),
            "200 200",
        ),
        (format!("GET /text HTTP/1.0||{last}"), "200"),
        (format!("{get}content-length: 40||{last}"), "200"),
        (format!("{get}transfer-encoding: chunked||{last}"), "200"),
        (
            "PUT /text HTTP/1.1|host: a|content-length: 1||x".into(),
            "405",
        ),
        (
            format!("GET /../key.pem HTTP/1.1|host: a||{last}"),
            "400 200",
        ),
        (format!("GET /text HTTP/1.1||{last}"), "400"),
        (format!("{get}a b: c||{last}"), "400"),
        (format!("{get}a: {}", "b".repeat(40_000)), "431"),
    ] {
        let mut answers = String::new();
        let mut stream = send(&url, &requests.replace('|', "\r\n"));
        stream.read_to_string(&mut answers).unwrap();
        let found: Vec<_> = answers
            .split("HTTP/1.1 ")
            .skip(1)
            .map(|it| &it[..3])
            .collect();
        assert_eq!(found.join(" "), statuses, "{requests:.80}");
        assert_eq!(answers.matches("\r\ndate: ").count(), found.len());
    }
    assert_eq!(site.read("root/text"), b"0123456789");
}

#[test]
fn shutdown_waits_for_a_response_but_not_for_an_idle_client() {
    const LEN: u64 = 32 << 20;
    let site = Site::new();
    let file = std::fs::File::create(site.path("root/large")).unwrap();
    file.set_len(LEN).unwrap();
    let (mut server, url) = site.serve("--tcp --grace 600");
    let _idle = send(&url, "");
    let mut download = send(&url, "GET /large HTTP/1.0\r\n\r\n");
    download.read_exact(&mut [0]).unwrap();
    server.signal(Signal::SIGTERM);
    eventually(|| TcpStream::connect(url.trim_start_matches("https://")).is_err());
    assert!(std::io::copy(&mut download, &mut std::io::sink()).unwrap() > LEN);
    drop(download);
    assert!(server.wait().success());
}

#[test]
fn a_tcp_port_in_use_is_named() {
    let site = Site::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let args = format!(
        "serve --root root --tcp --listen {}",
        taken.local_addr().unwrap()
    );
    fails(&mut site.sidekick(&args), 45, "in use", "choose another");
}
