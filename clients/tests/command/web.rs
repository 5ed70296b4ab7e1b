//! Ranges, types, the access log, shutdown, and the smaller commands.

use nix::sys::signal::Signal;

use crate::site::*;

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

#[test]
fn ranges_are_served() {
    let site = Site::new();
    site.write("root/text", "0123456789");
    let (_server, url) = site.serve("");
    for (args, expected) in [
        ("-r 2-4", "234|206|bytes 2-4/10"),
        ("-r 8-18446744073709551615", "89|206|bytes 8-9/10"),
        ("-r -3", "789|206|bytes 7-9/10"),
        ("-r -99", "0123456789|206|bytes 0-9/10"),
        ("-r 10- -o /dev/null", "|416|bytes */10"),
        (
            "-H range:BYTES=8-99999999999999999999",
            "89|206|bytes 8-9/10",
        ),
        ("-H range:bytes=+2-4", "0123456789|200|"),
        ("-r -0 -o /dev/null", "|416|bytes */10"),
        ("-r 4-2", "0123456789|200|"),
        ("-r 0-1,3-4", "0123456789|200|"),
        ("-r 2-4 -H if-range:stale", "0123456789|200|"),
    ] {
        let answer = site.fetched(&format!(
            "{args} -w |%{{http_code}}|%header{{content-range}} {url}/text"
        ));
        assert_eq!(text(answer), expected, "{args}");
    }
}

#[test]
fn a_head_has_the_type_and_length() {
    let site = Site::new();
    site.write("root/index.html", "<p>");
    site.write("root/é.PNG", "");
    let (_server, url) = site.serve("");
    for (path, kind, len) in [
        ("", "text/html; charset=utf-8", 3),
        ("é.PNG", "image/png", 0),
        ("file", "application/octet-stream", content().len()),
    ] {
        let head = text(site.fetched(&format!("-I {url}/{path}")));
        assert!(head.starts_with("HTTP/3 200 \r\n"), "{head}");
        assert!(
            head.contains(&format!("content-type: {kind}\r\n")),
            "{head}"
        );
        assert!(
            head.ends_with(&format!("content-length: {len}\r\n\r\n")),
            "{head}"
        );
    }
}

#[test]
fn a_folder_with_an_index_gets_its_slash() {
    let site = Site::new();
    std::fs::create_dir(site.path("root/a b")).unwrap();
    let (_server, url) = site.serve("");
    assert_eq!(site.status(&format!("{url}/a%20b")), 404);
    site.write("root/a b/index.html", "<p>");
    let followed = site.fetched(&format!("-L -w %{{url_effective}} {url}/a%20b?q"));
    assert_eq!(text(followed), format!("<p>{url}/a%20b/?q"));
}

#[test]
fn the_access_log_is_escaped() {
    let site = Site::new();
    let (mut server, url) = site.serve("--access-log log");
    site.fetched(&format!("-A é\"x -r 0-4 {url}/file?%0a"));
    assert!(server.stop(Signal::SIGTERM).success());
    let log = text(site.read("log"));
    let end = r#" "GET" "/file?%0a" 206 5 "\xc3\xa9\"x""#;
    assert!(
        log.contains(" 127.0.0.1:") && log.trim_end().ends_with(end),
        "{log}"
    );
}

#[test]
fn shutdown_finishes_open_requests_and_refuses_new_ones() {
    for stack in ["quiche", "tquic"] {
        let site = Site::new();
        let (mut server, url) = site.serve(&format!("--upload --grace 60 --stack {stack}"));
        let mut upload = site.begin_upload(&format!("-f {url}/new"));
        server.signal(Signal::SIGTERM);
        eventually(|| {
            site.fetch(&format!("-I {url}/file"))
                .output()
                .unwrap()
                .status
                .code()
                == Some(7)
        });
        drop(upload.0.stdin.take());
        assert!(upload.wait().success() && server.wait().success());
        assert!(site.read("root/new") == content());
    }
}

#[test]
fn the_man_page_and_completions_name_every_commands_flags() {
    let site = Site::new();
    for what in [
        "man",
        "completions bash",
        "completions zsh",
        "completions fish",
    ] {
        let made = text(succeeds(&mut site.sidekick(&format!("generate {what}"))));
        let made = made.replace("\\-", "-");
        for flag in ["continue-at", "access-log", "tunnel-mode"] {
            assert!(made.contains(flag), "{what}: {flag}");
        }
    }
}
