//! SIGHUP makes a server take a renewed certificate.

use std::fs::{self, File};

use nix::sys::signal::Signal;

use crate::site::*;

/// Puts another site's file in place of ours, as a new file.
fn replace(site: &Site, name: &str, from: &Site, source: &str) {
    site.write("incoming", from.read(source));
    fs::rename(site.path("incoming"), site.path(name)).unwrap();
}

fn start(site: &Site, args: &str) -> (Running, String) {
    site.write("served.pem", site.read("cert.pem"));
    let files = "--listen 127.0.0.1:0 --cert served.pem --key root/key.pem";
    site.write("root/key.pem", site.read("key.pem"));
    let mut command = site.sidekick(&format!("{args} {files}"));
    announced(command.stderr(File::create(site.path("log")).unwrap()))
}

fn hang_up(site: &Site, server: &Running, expected: &str) {
    let before = site.read("log").len();
    server.signal(Signal::SIGHUP);
    eventually(|| String::from_utf8_lossy(&site.read("log")[before..]).contains(expected));
}

/// Goes through a bad pair and then a good one. `fetch` is the arguments of a request.
fn renew(site: &Site, server: &Running, fetch: &str) {
    let renewed = Site::new();
    site.write("renewed.pem", renewed.read("cert.pem"));
    // The origin behind a tunnel keeps its certificate, so the client has to trust both.
    let exit = |root: &str| {
        site.write(
            "roots.pem",
            [site.read(root), site.read("origin.pem")].concat(),
        );
        let mut fetch = site.fetch(&format!("-sfI --http3-only --cacert roots.pem {fetch}"));
        fetch.output().unwrap().status.code().unwrap()
    };
    replace(site, "served.pem", &renewed, "cert.pem");
    hang_up(site, server, "does not match");
    fs::remove_file(site.path("root/key.pem")).unwrap();
    hang_up(site, server, "kept the old certificate: cannot read");
    assert_eq!((exit("cert.pem"), exit("renewed.pem")), (0, 60));

    replace(site, "root/key.pem", &renewed, "key.pem");
    hang_up(site, server, "reloaded");
    // Repeated, so that every worker of a tunnel server is likely to be asked.
    for _ in 0..6 {
        assert_eq!((exit("cert.pem"), exit("renewed.pem")), (60, 0));
    }
}

#[test]
fn serve_takes_a_new_certificate_while_a_transfer_goes_on() {
    for stack in ["quiche", "tquic"] {
        let site = Site::new();
        site.write("origin.pem", "");
        let (server, url) = start(
            &site,
            &format!("serve --root root --upload --tcp --stack {stack}"),
        );
        let mut upload = site.begin_upload(&format!("-f {url}/new"));
        renew(&site, &server, &format!("{url}/file"));
        drop(upload.0.stdin.take());
        assert!(upload.wait().success() && site.read("root/new") == content());

        let status = "-s -o /dev/null -w %{http_code} --cacert renewed.pem";
        let key = format!("{status} {url}/key.pem");
        assert_eq!(site.fetched(&key), b"403");
        assert_eq!(
            succeeds(&mut site.command("curl", &format!("-q --noproxy * {key}"))),
            b"403"
        );
    }
}

#[test]
fn the_tunnel_server_takes_a_new_certificate_while_a_transfer_goes_on() {
    let (site, origin) = (Site::new(), Site::new());
    let (_origin, url) = origin.serve("--upload");
    site.write("origin.pem", origin.read("cert.pem"));
    site.write(
        "both.pem",
        [site.read("cert.pem"), site.read("origin.pem")].concat(),
    );
    site.write("token", "open sesame");
    let serve = "tunnel serve --token-file token --allow 127.0.0.1 --workers 3";
    let (server, tunnel) = start(&site, serve);
    let via = format!("--tunnel {tunnel} --token-file token");
    let mut upload = site.begin_upload(&format!("-f --cacert both.pem {via} {url}/new"));
    renew(&site, &server, &format!("{via} {url}/file"));
    drop(upload.0.stdin.take());
    assert!(upload.wait().success() && origin.read("root/new") == content());
}

#[test]
fn a_self_signed_server_survives_the_signal() {
    let site = Site::new();
    let mut serve = site.sidekick("serve --listen 127.0.0.1:0 --root root");
    let (server, url) = announced(serve.stderr(File::create(site.path("log")).unwrap()));
    hang_up(&site, &server, "kept the self-signed certificate");
    assert_eq!(site.status(&format!("-kI {url}/file")), 200);
}
