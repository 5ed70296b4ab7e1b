//! The output is exactly one version of the file, or the exit code is not 0.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::Signal;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::mock::{Answer, Fault, Manner, Mock, file, version};
use crate::site::*;

const RETRY: &str = "-s --retry 2 --retry-delay 1ms";

fn exit_code(site: &Site, args: &str) -> Option<i32> {
    site.fetch(args).output().unwrap().status.code()
}

fn has_attributes(site: &Site) -> bool {
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(site.path("root"), "user.a", b"", flags).is_ok()
}

/// Serves version 0, and breaks off the first response.
fn breaking_once(site: &Site, fault: Fault, manner: Manner) -> Mock {
    Mock::start(site, move |number, request| {
        file(request, 0, manner).fault((number == 0).then_some(fault))
    })
}

#[test]
fn an_error_page_that_is_retried_reaches_no_output() {
    let site = Site::new();
    let mock = Mock::start(&site, |number, request| match number % 2 {
        0 => Answer::new(503, "later"),
        _ => file(request, 0, Manner::Etag),
    });
    let url = &mock.url;
    site.write("start", &version(0)[..100]);
    for (args, name) in [("-C - -o", "new"), ("-C - -o", "start"), ("-o", "plain")] {
        site.fetched(&format!("{RETRY} {args} {name} {url}"));
        assert!(site.read(name) == version(0), "{name}");
    }
    assert!(site.fetched(&format!("{RETRY} {url}")) == version(0));
}

#[test]
fn an_error_page_is_never_the_start_of_a_resumed_file() {
    let site = Site::new();
    let mock = Mock::start(&site, |number, request| match number {
        0..5 => Answer::new(503, "later"),
        _ => file(request, 0, Manner::Etag),
    });
    let url = &mock.url;
    fails(
        &mut site.fetch(&format!("-C - -o new {url}")),
        22,
        "503",
        "-o",
    );
    site.write("kept", "precious");
    assert_eq!(
        exit_code(&site, &format!("{RETRY} -o kept {url}")),
        Some(22)
    );
    assert!(!site.path("new").exists() && site.read("kept") == b"precious");

    site.fetched(&format!("-o page {url}"));
    assert_eq!(site.read("page"), b"later");
    if !has_attributes(&site) {
        return skip("its rest needs extended attributes");
    }
    site.fetched(&format!("-C - -o page {url}"));
    assert!(site.read("page") == version(0));
}

#[test]
fn a_304_leaves_the_file_and_its_tag_alone() {
    let site = Site::new();
    let mock = Mock::start(&site, |_, _| Answer::new(304, ""));
    site.write("kept", "precious");
    site.write("tag", "\"a\"\n");
    for args in [
        "-H if-none-match:a",
        "-z kept",
        "-L --etag-compare tag --etag-save tag",
        "-C -",
    ] {
        site.fetched(&format!("{args} -o kept {}", mock.url));
        assert_eq!(
            (site.read("kept"), site.read("tag")),
            (b"precious".into(), b"\"a\"\n".into())
        );
    }
}

#[test]
fn a_tag_is_saved_only_with_its_whole_body() {
    let site = Site::new();
    let mock = breaking_once(&site, Fault::Reset, Manner::Etag);
    let args = format!("--etag-compare tag --etag-save tag -o out {}", mock.url);
    assert_eq!(
        (exit_code(&site, &args), site.read("tag")),
        (Some(18), vec![])
    );
    assert_eq!(
        (exit_code(&site, &args), site.read("tag")),
        (Some(0), b"\"v0\"\n".into())
    );
}

#[test]
fn a_stream_that_ends_inside_a_frame_is_an_error() {
    let site = Site::new();
    let mock = breaking_once(&site, Fault::CutFrame, Manner::NoLength);
    site.write("kept", "precious");
    assert_eq!(exit_code(&site, &format!("-o kept {}", mock.url)), Some(95));
    assert_eq!(site.read("kept"), b"precious");
}

#[test]
fn our_part_resumes_under_its_validator_and_another_programs_without() {
    for manner in [Manner::Etag, Manner::LastModified, Manner::ShortRanges] {
        let site = Site::new();
        let mock = breaking_once(&site, Fault::Reset, manner);
        let url = &mock.url;
        // On a loaded machine the reset can overtake the data.
        assert_ne!(exit_code(&site, &format!("-o out {url}")), Some(0));
        let has_part = site.path("out.sidekick-part").exists();
        site.fetched(&format!("-C - -o out {url}"));
        assert_eq!(mock.seen()[1].get("if-range").is_some(), has_part);
        assert!(site.read("out") == version(0));

        site.write("other", "1234");
        let before = mock.seen().len();
        site.fetched(&format!("-C - -o other {url}"));
        let request = &mock.seen()[before];
        assert_eq!(
            (request.get("range"), request.get("if-range")),
            (Some("bytes=4-"), None)
        );
        assert!(site.read("other") == [b"1234", &version(0)[4..]].concat());
        assert_eq!(
            site.list(""),
            ["cert.pem", "key.pem", "other", "out", "root"]
        );
    }
}

#[test]
fn a_killed_download_leaves_a_part_that_nothing_else_may_write() {
    let site = Site::new();
    let mock = Mock::start(&site, |number, request| match number {
        0 => file(request, 0, Manner::Etag).fault(Fault::Stall),
        _ => file(request, 1, Manner::IgnoresIfRange),
    });
    let args = format!("-C - -o out {}", mock.url);
    let mut first = Running::start(&mut site.fetch(&args));
    eventually(|| fs::metadata(site.path("out.sidekick-part")).is_ok_and(|part| part.len() > 0));
    fails(&mut site.fetch(&args), 23, "another download", "-o");
    first.stop(Signal::SIGKILL);
    site.fetched(&args);
    assert!(site.read("out") == version(1));
}

#[test]
fn an_offset_that_is_not_the_files_end_is_refused() {
    let site = Site::new();
    let mock = Mock::start(&site, |_, request| file(request, 0, Manner::Etag));
    site.write("start", "0123");
    for offset in [2, 6] {
        let args = format!("-C {offset} -o start {}", mock.url);
        fails(&mut site.fetch(&args), 33, "has 4 bytes", "-C -");
    }
}

#[test]
fn a_retry_goes_on_where_a_pipe_was_left() {
    for manner in [Manner::Etag, Manner::IgnoresRange, Manner::NoLength] {
        let site = Site::new();
        let mock = breaking_once(&site, Fault::Reset, manner);
        let args = format!("{RETRY} --retry-all-errors {}", mock.url);
        assert!(site.fetched(&args) == version(0), "{manner:?}");
    }
}

#[test]
fn a_range_that_nobody_asked_for_is_no_file() {
    let site = Site::new();
    let mock = Mock::start(&site, |_, _| {
        Answer::new(206, "56789").with("content-range", "bytes 5-9/10")
    });
    fails(&mut site.fetch(&mock.url), 33, "206", "-C");
}

#[test]
fn a_compressed_body_has_to_be_whole() {
    let site = Site::new();
    let level = flate2::Compression::fast();
    let packed = |mut encoder: Box<dyn Read>| {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    };
    let plain = || std::io::Cursor::new(content());
    for (coding, bytes) in [
        (
            "gzip",
            packed(Box::new(flate2::read::GzEncoder::new(plain(), level))),
        ),
        (
            "deflate",
            packed(Box::new(flate2::read::ZlibEncoder::new(plain(), level))),
        ),
        (
            "deflate",
            packed(Box::new(flate2::read::DeflateEncoder::new(plain(), level))),
        ),
    ] {
        let mock = Mock::start(&site, move |number, _| {
            Answer::new(200, &bytes[..bytes.len() - 3 * number]).with("content-encoding", coding)
        });
        assert!(site.fetched(&format!("--compressed {}", mock.url)) == content());
        fails(
            &mut site.fetch(&format!("--compressed -o out {}", mock.url)),
            61,
            "decode",
            "--compressed",
        );
        assert!(!site.path("out").exists());
    }
}

#[test]
fn pipes_that_do_not_block_are_waited_for() {
    let site = Site::new();
    let (_server, url) = site.serve("--upload");
    let pause = || std::thread::sleep(Duration::from_millis(300));
    let (mut reader, writer) = std::io::pipe().unwrap();
    fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    let mut download = Running::start(site.fetch(&format!("-w end {url}/file")).stdout(writer));
    pause();
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert!(download.wait().success() && bytes == [&content()[..], b"end"].concat());

    for flag in ["-T -", "--data-binary @-", "-d @-"] {
        let (reader, mut writer) = std::io::pipe().unwrap();
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let mut upload = Running::start(
            site.fetch(&format!("-f {flag} {url}/up"))
                .stdin(reader)
                .stdout(Stdio::null()),
        );
        pause();
        writer.write_all(flag.as_bytes()).unwrap();
        drop(writer);
        assert!(upload.wait().success() && site.read("root/up") == flag.as_bytes());
    }
}

/// What the server does with one request.
#[derive(Clone, Copy, Debug)]
struct Step {
    /// Whether the file has changed since the last request.
    changes: bool,
    status: Option<u16>,
    fault: Option<Fault>,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    use Fault::*;
    let status = prop::option::weighted(0.2, select(&[404, 429, 500, 503][..]));
    let faults = &[
        Reject, GoAway, Reset, Reset, Stall, Close, Close, Forget, CutFrame,
    ][..];
    let step = (
        prop::bool::weighted(0.3),
        status,
        prop::option::weighted(0.7, select(faults)),
    );
    let step = step.prop_map(|(changes, status, fault)| Step {
        changes,
        status,
        fault,
    });
    prop::collection::vec(step, 1..7)
}

fn commands() -> impl Strategy<Value = Vec<String>> {
    // Without `-f` or `-C`, an error page is the output, as in curl.
    let output = select(&["-f", "-f -o out", "-C - -o out", "-f -C - -o out"][..]);
    let retry = select(&["", "--retry 2", "--retry 3 --retry-all-errors"][..]);
    let command = (output, retry).prop_map(|(output, retry)| format!("{output} {retry}"));
    prop::collection::vec(command, 1..4)
}

fn check_history(manner: Manner, steps: Vec<Step>, commands: &[String]) {
    let site = Site::new();
    let script = Arc::new(Mutex::new((steps.into_iter(), 0)));
    let shared = script.clone();
    let mock = Mock::start(&site, move |_, request| {
        let (steps, current) = &mut *shared.lock().unwrap();
        let step = steps.next();
        *current += u8::from(step.is_some_and(|step| step.changes));
        let answer = match step.and_then(|step| step.status) {
            Some(status) => Answer::new(status, "an error page"),
            None => file(request, *current, manner),
        };
        answer.fault(step.and_then(|step| step.fault))
    });
    let is_version = |bytes: &[u8]| (0..=script.lock().unwrap().1).any(|n| bytes == version(n));
    let read = || fs::read(site.path("out")).ok();
    for command in commands {
        let before = read();
        let args = format!("-s -m 0.3 --retry-delay 1ms {command} {}", mock.url);
        let output = site.fetch(&args).output().unwrap();
        assert!(
            output.status.code().is_some_and(|code| code < 100),
            "{output:?}"
        );
        match (output.status.success(), command.contains("-o")) {
            (true, true) => assert!(is_version(&read().unwrap()), "{command}"),
            (true, false) => assert!(is_version(&output.stdout), "{command}"),
            (false, _) => assert!(read() == before, "{command}"),
        }
    }
    // Whatever was left, a healthy server completes it.
    script.lock().unwrap().0 = Vec::new().into_iter();
    site.fetched(&format!("-C - -o out {}", mock.url));
    assert!(is_version(&read().unwrap()) && !site.path("out.sidekick-part").exists());
}

#[test]
fn any_history_ends_in_one_version_or_an_error() {
    use Manner::*;
    let site = Site::new();
    if !has_attributes(&site) {
        return skip("it needs extended attributes, in which a complete file keeps its version");
    }
    let manners = [
        Etag,
        LastModified,
        WeakEtag,
        NoValidator,
        IgnoresIfRange,
        IgnoresRange,
        ShortRanges,
        NoLength,
    ];
    std::thread::scope(|scope| {
        for (seed, manner) in (0..).zip(manners) {
            scope.spawn(move || {
                let config = Config {
                    failure_persistence: None,
                    max_shrink_iters: 30,
                    ..Config::with_cases(12)
                };
                let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
                let result = TestRunner::new_with_rng(config, random).run(
                    &(steps(), commands()),
                    |(steps, commands)| {
                        check_history(manner, steps, &commands);
                        Ok(())
                    },
                );
                result.unwrap_or_else(|error| panic!("{manner:?}: {error}"));
            });
        }
    });
}
