//! Bad input gets one line with its cause and its fix, and curl's exit code.

use std::net::UdpSocket;

use crate::site::*;

#[test]
fn bad_fetch_arguments() {
    let site = Site::new();
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", silent.local_addr().unwrap());
    let cases = [
        ("--frobnicate URL", 2, "--frobnicate", "--help"),
        ("-sW URL", 2, "'-W'", "--help"),
        ("-F a URL", 2, "NAME=VALUE", "--help"),
        ("-F a=b -d c URL", 2, "cannot be used with", "--help"),
        ("-F a=@absent URL", 26, "absent", "readable"),
        ("-I -d a URL", 2, "cannot be used with", "-G"),
        ("--limit-rate fast URL", 2, "500k", "--help"),
        ("--output-dir absent -O URLa", 23, "absent/a", "-o"),
        ("-D absent/file URL", 23, "absent/file", "-D"),
        (
            "--etag-save absent/file URL",
            23,
            "absent/file",
            "--etag-save",
        ),
        ("ftp://127.0.0.1/", 1, "\"ftp\"", "https://"),
        ("-w %{nothing} URL", 2, "nothing", "http_code"),
        ("-H word URL", 2, "colon", "Name: value"),
        ("-H a(:b URL", 2, "a(", "Name: value"),
        ("-u name URL", 2, "password", "USER:PASSWORD"),
        ("-r x URL", 2, "0-499", "--help"),
        ("--resolve a:b URL", 2, "a:b", "--help"),
        ("-o a -o b URL", 2, "more files", "each URL"),
        ("-O URL%2e%2e", 23, "no file name", "-o"),
        ("-6 URL", 6, "family", "-6"),
        ("--outpt x URL", 2, "--outpt", "--output"),
        ("", 2, "<URL>", "--help"),
        ("--cc vegas URL", 2, "vegas", "stock-cubic"),
        (
            "--cc stock-bbr --slow-start hystart URL",
            2,
            "stock-bbr",
            "another controller",
        ),
        ("--slow-start fast URL", 2, "fast", "hystart"),
        ("--assist maybe URL", 2, "maybe", "robin"),
        ("-m soon URL", 2, "soon", "--help"),
        ("-X G(T URL", 2, "G(T", "--help"),
        ("-T a -d b URL", 2, "cannot be used with", "--help"),
        ("--http3-only http://127.0.0.1/", 1, "\"http\"", "https://"),
        ("https://127.0.0.1:99999/", 3, "port", "https://HOST"),
        ("-T absent URL", 26, "absent", "readable"),
        ("-T root URL", 26, "directory", "readable"),
        ("-d @/dev/zero URL", 26, "16 MiB", "--data-binary"),
        ("-o absent/file URL", 23, "absent/file", "-o"),
        ("-o root URL", 23, "directory", "-o"),
        ("--stats absent/file URL", 23, "absent/file", "--stats"),
        ("--cacert absent URL", 77, "absent", "PEM"),
        ("--cacert root/file URL", 77, "no certificate", "PEM"),
        ("-m 200ms URL", 28, "--max-time", "allow more"),
    ];
    for (args, code, cause, fix) in cases {
        fails(
            &mut site.fetch(&args.replace("URL", &url)),
            code,
            cause,
            fix,
        );
    }
}

#[test]
fn a_closed_port_is_reported_without_waiting_for_a_timeout() {
    let site = Site::new();
    let url = format!("https://127.0.0.1:{}/", free_port());
    fails(&mut site.fetch(&url), 7, "refused", "server runs");
    fails(
        &mut site.fetch(&format!("-sS {url}")),
        7,
        "refused",
        "server runs",
    );
    let silent = site.fetch(&format!("-s {url}")).output().unwrap();
    assert_eq!((silent.status.code(), silent.stderr.len()), (Some(7), 0));
}

#[test]
fn an_unknown_issuer_or_another_hosts_certificate_is_refused() {
    let site = Site::new();
    let (_server, url) = site.serve("--listen 127.0.0.2:0");
    fails(
        &mut site.sidekick(&format!("fetch {url}/file")),
        60,
        "self signed",
        "--cacert",
    );
    fails(
        &mut site.fetch(&format!("{url}/file")),
        60,
        "mismatch",
        "host name",
    );
    assert_eq!(site.status(&format!("-k {url}/file")), 200);
}

#[test]
fn bad_serve_arguments() {
    let site = Site::new();
    site.write("other.pem", Site::new().read("key.pem"));
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let listen = format!("--listen {}", taken.local_addr().unwrap());
    let cases = [
        ("", 2, "--root", "--help"),
        ("--root absent", 26, "absent", "--root"),
        ("--root root --listen 4433", 2, "4433", "address and port"),
        ("--root root", 45, "in use", "choose another"),
        ("--root root --cert cert.pem", 2, "--key", "--help"),
        (
            "--root root --cert absent --key key.pem",
            58,
            "absent",
            "--cert",
        ),
        (
            "--root root --cert key.pem --key key.pem",
            58,
            "no certificate",
            "PEM",
        ),
        (
            "--root root --cert cert.pem --key cert.pem",
            58,
            "no private key",
            "PEM",
        ),
        (
            "--root root --cert cert.pem --key other.pem",
            58,
            "does not match",
            "pair",
        ),
        (
            "--root root --cert /dev/zero --key key.pem",
            58,
            "4 MiB",
            "PEM",
        ),
    ];
    for (args, code, cause, fix) in cases {
        fails(
            &mut site.sidekick(&format!("serve {listen} {args}")),
            code,
            cause,
            fix,
        );
    }
}

#[test]
fn certificates_saved_on_windows_work() {
    let site = Site::new();
    for name in ["cert.pem", "key.pem"] {
        let text = String::from_utf8(site.read(name)).unwrap();
        site.write(name, format!("\u{feff}{}", text.replace('\n', "\r\n")));
    }
    let (_server, url) = site.serve("");
    assert_eq!(site.status(&format!("{url}/file")), 200);
}
