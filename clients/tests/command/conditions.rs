//! Validators and conditional requests (RFC 9110, sections 8.8 and 13), and what "stored" means.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use crate::site::*;

const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
const AFTER: &str = "Sun, 06 Nov 1994 08:49:38 GMT";

/// Writes `root/text`, dated half a second after [`DATE`].
fn write_text(site: &Site, text: &str) {
    site.write("root/text", text);
    let date = httpdate::parse_http_date(DATE).unwrap() + Duration::from_millis(500);
    let file = File::open(site.path("root/text")).unwrap();
    file.set_modified(date).unwrap();
}

/// The status and the entity tag of the answer to a request with these fields, separated by `|`.
/// Every answer has to have the present time.
#[track_caller]
fn ask(site: &Site, args: &str, fields: &str) -> (u16, String) {
    let mut fetch = site.fetch(&format!("-o /dev/null {args}"));
    fetch.args(["-w", "%{http_code}|%header{etag}|%header{date}"]);
    for field in fields.split_terminator('|') {
        fetch.args(["-H", field]);
    }
    let earliest = SystemTime::now() - Duration::from_secs(1);
    let answer = String::from_utf8(succeeds(&mut fetch)).unwrap();
    let [status, tag, date] = answer.split('|').collect::<Vec<_>>()[..] else {
        panic!("{answer}");
    };
    let date = httpdate::parse_http_date(date).expect(&answer);
    assert!((earliest..=SystemTime::now()).contains(&date), "{answer}");
    (status.parse().unwrap(), tag.into())
}

fn fill(fields: &str, tag: &str) -> String {
    let dates = [("BEFORE", BEFORE), ("DATE", DATE), ("AFTER", AFTER)];
    let fields = fields.replace("TAG", tag);
    dates
        .iter()
        .fold(fields, |all, (name, date)| all.replace(name, date))
}

/// The fields, and the status of GET and of PUT.
const CASES: &[(&str, u16, u16)] = &[
    ("if-match: TAG", 200, 204),
    ("if-match: *", 200, 204),
    ("if-match: \"a,b\" ,, TAG", 200, 204),
    ("if-match: \"a\"|if-match: TAG", 200, 204),
    ("if-match: \"a\"", 412, 412),
    ("if-match: W/TAG", 412, 412),
    ("if-match: junk", 412, 412),
    ("if-match: \"a,*,b\"", 412, 412),
    ("if-unmodified-since: DATE", 200, 204),
    ("if-unmodified-since: BEFORE", 412, 412),
    ("if-unmodified-since: yesterday", 200, 204),
    ("if-match: TAG|if-unmodified-since: BEFORE", 200, 204),
    ("if-none-match: TAG", 304, 412),
    ("if-none-match: \"a\", W/TAG", 304, 412),
    ("if-none-match: *", 304, 412),
    ("if-none-match: \"a\"", 200, 204),
    ("if-match: \"a\"|if-none-match: TAG", 412, 412),
    ("if-modified-since: DATE", 304, 204),
    ("if-modified-since: AFTER", 304, 204),
    (
        "if-modified-since: Sunday, 06-Nov-94 08:49:37 GMT",
        304,
        204,
    ),
    ("if-modified-since: Sun Nov  6 08:49:37 1994", 304, 204),
    ("if-modified-since: BEFORE", 200, 204),
    ("if-modified-since: DATE|if-modified-since: DATE", 200, 204),
    ("if-none-match: \"a\"|if-modified-since: DATE", 200, 204),
    ("if-none-match: TAG|if-modified-since: BEFORE", 304, 412),
];

#[test]
fn every_precondition_holds_for_get_head_and_put() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    let url = format!("{url}/text");
    for &(fields, get, put) in CASES {
        write_text(&site, "old");
        let (_, tag) = ask(&site, &url, "");
        let fields = fill(fields, &tag);
        for args in [url.clone(), format!("-I {url}")] {
            let expected = (get, if get == 412 { "" } else { &tag }.to_owned());
            assert_eq!(ask(&site, &args, &fields), expected, "{args}, {fields}");
        }
        let (status, _) = ask(&site, &format!("-X PUT -d new {url}"), &fields);
        let kept = if put == 412 { b"old" } else { b"new" };
        assert_eq!(
            (status, site.read("root/text")),
            (put, kept.into()),
            "{fields}"
        );
    }
}

#[test]
fn conditions_on_a_file_that_is_absent() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload --stack tquic");
    for (args, path, fields, status) in [
        ("", "new", "if-match: *", 404),
        ("-d a", "absent/new", "if-match: *", 404),
        ("-d a", "new", "if-match: *", 412),
        ("-d a", "new", "if-match: \"a\"", 412),
        ("-d a", "new", "if-none-match: *", 201),
        ("-d a", "new", "if-none-match: *", 412),
        ("-d a", "other", "if-unmodified-since: DATE", 201),
        ("-X DELETE", "new", "if-match: \"a\"", 405),
    ] {
        let answer = ask(&site, &format!("{args} {url}/{path}"), &fill(fields, ""));
        assert_eq!(answer.0, status, "{args} {path}, {fields}");
    }
}

#[test]
fn a_range_is_sent_only_of_the_version_named() {
    let site = Site::new();
    write_text(&site, "0123456789");
    let (_server, url) = site.serve("");
    let url = format!("{url}/text");
    let (_, tag) = ask(&site, &url, "");
    for (fields, status) in [
        ("if-range: TAG", 206),
        ("if-range: DATE", 206),
        ("if-range: W/TAG", 200),
        ("if-range: \"a\"", 200),
        ("if-range: AFTER", 200),
        ("if-range: BEFORE", 200),
        ("if-range: TAG|if-none-match: TAG", 304),
        ("if-match: \"a\"", 412),
    ] {
        let answer = ask(&site, &format!("-r 2- {url}"), &fill(fields, &tag));
        assert_eq!(answer.0, status, "{fields}");
    }
    // The same size and date, as `cp -p` leaves them.
    write_text(&site, "9876543210");
    let answer = ask(&site, &format!("-r 2- {url}"), &fill("if-range: TAG", &tag));
    assert!(answer.0 == 200 && answer.1 != tag);
}

#[test]
fn an_upload_is_answered_with_the_tag_that_get_then_gives() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    let (_, first) = ask(&site, &format!("-d a {url}/new"), "");
    let (status, second) = ask(
        &site,
        &format!("-d a {url}/new"),
        &fill("if-match: TAG", &first),
    );
    assert!(status == 204 && second != first);
    assert_eq!(ask(&site, &format!("{url}/new"), ""), (200, second));
}

#[test]
fn conditions_are_checked_again_when_the_body_has_arrived() {
    for stack in ["quiche", "tquic"] {
        let site = Site::new();
        let (_server, url) = site.serve(&format!("--upload --stack {stack}"));
        let (_, tag) = ask(&site, &format!("-I {url}/file"), "");
        for (name, condition, status) in [
            ("new", "if-none-match:*".into(), 412),
            ("file", format!("if-match:{tag}"), 412),
            ("plain", "x:y".into(), 204),
        ] {
            let args = format!("-o /dev/null --stats slow.json -H {condition} {url}/{name}");
            let mut slow = site.begin_upload(&args);
            site.fetched(&format!("-f -d quick {url}/{name}"));
            drop(slow.0.stdin.take());
            assert!(slow.wait().success());
            assert_eq!(site.json("slow.json")["status"], status, "{stack}, {name}");
            let kept = site.read(&format!("root/{name}")) == b"quick";
            assert_eq!(kept, status == 412);
        }
        assert_eq!(site.list("root"), ["file", "new", "plain"]);
    }
}

#[test]
fn a_file_that_is_rewritten_while_it_is_sent_fails_and_one_that_grows_does_not() {
    const LEN: usize = 48 << 20;
    let site = Site::new();
    let (_server, url) = site.serve("");
    let path = site.path("root/large");
    let open = || File::options().write(true).open(&path).unwrap();
    let changes: [(&dyn Fn(), bool); 4] = [
        (&|| open().write_all(b"new").unwrap(), false),
        (&|| fs::write(&path, vec![1; LEN + 1]).unwrap(), false),
        (&|| open().write_all_at(b"more", LEN as u64).unwrap(), true),
        (&|| fs::rename(site.path("root/file"), &path).unwrap(), true),
    ];
    for (index, (change, is_whole)) in changes.into_iter().enumerate() {
        File::create(&path).unwrap().set_len(LEN as u64).unwrap();
        let mut fetch = site.fetch(&format!("-s {url}/large"));
        let mut fetch = Running::start(fetch.stdout(Stdio::piped()));
        let (mut output, mut body) = (fetch.0.stdout.take().unwrap(), vec![0]);
        output.read_exact(&mut body).unwrap();
        change();
        output.read_to_end(&mut body).unwrap();
        assert_eq!(fetch.wait().success(), is_whole, "change {index}");
        assert!(!is_whole || body == vec![0; LEN], "change {index}");
    }
}

#[test]
fn an_upload_is_synced_before_its_rename_and_its_folder_before_the_answer() {
    let site = Site::new();
    let traced = |options: &str| {
        let mut strace = site.command("strace", &format!("-D -f -y -o trace {options}"));
        strace.arg(env!("CARGO_BIN_EXE_sidekick"));
        strace
    };
    if !traced("-e none")
        .arg("-V")
        .output()
        .is_ok_and(|it| it.status.success())
    {
        return skip("it needs strace");
    }
    let serve = "serve --listen 127.0.0.1:0 --root root --cert cert.pem --key key.pem --upload";
    let (_server, url) = listening(traced("-e trace=/fsync|rename").args(serve.split(' ')));
    assert_eq!(site.status(&format!("-d text {url}/new")), 201);
    let trace = String::from_utf8(site.read("trace")).unwrap();
    let (before, after) = trace.split_once("rename").unwrap();
    assert!(
        before.contains("fsync(") && after.contains("/root>) "),
        "{trace}"
    );

    let failing = "-e trace=fsync -e inject=fsync:error=EIO";
    let (_server, url) = listening(traced(failing).args(serve.split(' ')));
    assert_eq!(site.status(&format!("-d other {url}/new")), 500);
    assert_eq!(site.read("root/new"), b"text");
}
