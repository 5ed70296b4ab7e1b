//! Against unmodified implementations, which `scripts/peers` provides.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::site::*;

const STACKS: [&str; 2] = ["quiche", "tquic"];

pub fn peer(site: &Site, name: &str, args: &str) -> Command {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR"))
        .with_file_name("peers/bin")
        .join(name);
    assert!(
        program.exists(),
        "{program:?} is missing; run scripts/peers"
    );
    let mut command = site.command(program, args);
    for variable in ["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"] {
        command.env(variable, site.path("home"));
    }
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// Waits until a server answers on `port`, and returns its URL.
pub fn await_server(site: &Site, port: u16) -> String {
    let url = format!("https://localhost:{port}");
    eventually(|| {
        site.fetch(&format!("--http3-only -X HEAD {url}/file"))
            .output()
            .unwrap()
            .status
            .success()
    });
    url
}

fn run_gtlsclient(site: &Site, url: &str, args: &str, paths: &[String]) {
    let args = format!(
        "-q --exit-on-all-streams-close {args} 127.0.0.1 {}",
        port_of(url)
    );
    let mut client = peer(site, "gtlsclient", &args);
    client.args(paths.iter().map(|path| format!("{url}/{path}")));
    assert!(Running::start(&mut client).wait().success());
}

/// Serves the site's root, and at `/echo` a request's own body. Returns its URL too.
pub fn caddy(site: &Site) -> (Running, String) {
    let port = free_port();
    let config = format!(
        "{{
            admin off
            auto_https off
        }}
        https://localhost:{port} {{
            bind 127.0.0.1
            tls cert.pem key.pem
            respond /echo {{http.request.body}}
            root * root
            file_server
        }}"
    );
    site.write("Caddyfile", config);
    let caddy = Running::start(&mut peer(site, "caddy", "run --config Caddyfile"));
    (caddy, await_server(site, port))
}

#[test]
fn caddy_serves_downloads_and_takes_uploads() {
    let site = Site::new();
    let (_caddy, url) = caddy(&site);
    assert!(site.fetched(&format!("-f --http3-only {url}/file")) == content());
    assert!(site.fetched(&format!("-f --http3-only --ack-policy tack {url}/file")) == content());
    fails(
        &mut site.fetch(&format!("-f {url}/absent")),
        22,
        "404",
        "URL",
    );

    let text: String = (0..300_000).map(|n| format!("{n} ")).collect();
    site.write("text", &text);
    // Repeated, because only in some runs does the end of the stream come in a frame of its own.
    for upload in ["-T text -T text", "--data-binary @text"].repeat(5) {
        let echoes = site.fetched(&format!("-f --http3-only {upload} {url}/echo {url}/echo"));
        assert!(echoes == text.repeat(2).as_bytes(), "{upload}");
    }
}

#[test]
fn ngtcp2_serves_downloads_and_takes_uploads_after_a_retry() {
    let (site, port) = (Site::new(), free_port());
    let args = format!("-q --validate-addr -d root 127.0.0.1 {port} key.pem cert.pem");
    let _server = Running::start(&mut peer(&site, "gtlsserver", &args));
    let url = await_server(&site, port);
    assert!(site.fetched(&format!("-f {url}/file")) == content());
    assert!(site.fetched(&format!("-f --ack-policy tack {url}/file")) == content());
    assert_eq!(
        site.status(&format!("--ack-policy tack -T root/file {url}/file")),
        200
    );
    assert_eq!(site.status(&format!("-T root/file {url}/file")), 200);
    assert_eq!(
        site.json("status.json")["connection"]["body_bytes_acked"],
        content().len()
    );
}

#[test]
fn ngtcp2_downloads_more_files_than_there_are_streams() {
    STACKS.into_iter().for_each(download_many_files);
}

#[test]
fn ngtcp2_uploads_after_negotiating_the_version() {
    STACKS.into_iter().for_each(upload_two_files);
}

fn download_many_files(stack: &str) {
    let site = Site::new();
    let mut names = vec!["file".to_string()];
    for n in 0..250 {
        site.write(&format!("root/{n}"), n.to_string().repeat(n * 20));
        names.push(n.to_string());
    }
    fs::create_dir(site.path("down")).unwrap();
    let (_server, url) = site.serve(&format!("--stack {stack}"));
    run_gtlsclient(&site, &url, "--download down", &names);
    for name in names {
        assert!(
            site.read(&format!("down/{name}")) == site.read(&format!("root/{name}")),
            "{name}"
        );
    }
}

fn upload_two_files(stack: &str) {
    let site = Site::new();
    let (_server, url) = site.serve(&format!("--upload --stack {stack}"));
    let args = "-v 0x1a2a3a4a --preferred-versions v1 -m PUT -d root/file";
    run_gtlsclient(&site, &url, args, &["one".into(), "two".into()]);
    assert!(site.read("root/one") == content() && site.read("root/two") == content());
}
