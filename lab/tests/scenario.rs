//! Scenario files and overrides: what is read, and what is said about the rest.

use std::path::Path;
use std::time::Duration;

use sidekick_lab::{Bytes, Controller, Error, Rate, Scenario, Share};

const PLAIN: &str = r#"version = 1
description = "café"
[work]
direction = "up"
size = "1MB"
[near]
rate = "100mbit"
delay = "1ms"
loss = "1%"
[far]
rate = "10mbit"
delay = "24ms"
"#;

fn plain() -> Scenario {
    PLAIN.parse().expect("the sample is valid")
}

fn read_saved(name: &str, bytes: &[u8]) -> Result<Scenario, Error> {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.toml"));
    std::fs::write(&path, bytes).expect("the scratch folder is writable");
    Scenario::from_file(&path)
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, expected: &str) {
    let message = result.expect_err(expected).to_string();
    assert!(message.contains(expected), "{message:?} lacks {expected:?}");
    assert!(!message.contains('\n'), "{message:?}");
}

#[test]
fn every_built_in_scenario_is_valid_and_has_the_same_queues() {
    for name in Scenario::names() {
        let scenario = Scenario::named(name).unwrap();
        scenario.check().unwrap();
        // The SEARCH paper and the field paths give their own queues, and a trace has no one rate
        // to size a queue by.
        if name.starts_with("geo") || ["lte", "leo", "bursty", "tunnel"].contains(&name) {
            continue;
        }
        for link in [scenario.near, scenario.far] {
            assert_eq!((link.queue, link.discipline), Default::default());
        }
    }
    assert_refused(Scenario::named("wlan"), "choose from upload, wifi");
}

#[test]
fn text_pasted_from_a_web_page_is_read_or_its_fault_is_named() {
    let pasted = PLAIN.replace(" = ", "\u{a0}=\u{2009}\u{200b}");
    let read = read_saved("pasted", pasted.as_bytes()).unwrap();
    assert_eq!(format!("{read:?}"), format!("{:?}", plain()));
    let curly = PLAIN.replace("\"1ms\"", "“1ms”");
    assert_refused(curly.parse::<Scenario>(), "type a straight quote");
}

#[test]
fn the_bdp_is_the_bottleneck_times_the_whole_round_trip() {
    assert_eq!(plain().bdp(), Bytes(62_500));
}

#[test]
fn units_are_read_as_people_write_them() {
    for rate in [
        "20mbit",
        "20 Mbit/s",
        "20Mbps",
        "20 Mb/s",
        "0.02 Gbit",
        "20000kbit",
    ] {
        assert_eq!(rate.parse(), Ok(Rate::mbit(20.0)), "{rate}");
    }
    assert_eq!("25MB".parse(), Ok(Bytes(25_000_000)));
    assert_eq!(" 1.5 KiB ".parse(), Ok(Bytes(1536)));
    assert_eq!("4 %".parse(), Ok(Share(0.04)));
    for rate in ["20", "20MB/s", "20 MBps", "-1mbit", "1,5mbit", "mbit", ""] {
        assert!(rate.parse::<Rate>().is_err(), "{rate}");
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (good, bad, expected) in [
        ("\"1%\"", "0.01", "line 9: \"0.01\" is not a share"),
        ("1%", "101%", "line 9: \"101%\" is not a share"),
        ("\"1ms\"", "1", "line 8: \"1\" is not a time"),
        ("\"1ms\"", "1ms", "line 8: "),
        ("loss", "lsos", "line 9: unknown field `lsos`"),
        ("\"up\"", "\"left\"", "line 4: unknown variant `left`"),
        ("delay = \"24ms\"", "", "line 10: missing field `delay`"),
        ("version = 1", "", "no format version"),
        (
            "version = 1",
            "version = 2\nnew = 1",
            "version 2 is unknown",
        ),
    ] {
        assert_refused(PLAIN.replace(good, bad).parse::<Scenario>(), expected);
    }
}

#[test]
fn files_are_read_however_they_were_saved() {
    let marked = format!("\u{feff}{}", PLAIN.replace('\n', " \r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
    for (name, bytes) in [
        ("utf8", marked.clone().into_bytes()),
        ("utf16le", utf16(u16::to_le_bytes)),
        ("utf16be", utf16(u16::to_be_bytes)),
    ] {
        let read = read_saved(name, &bytes).unwrap();
        assert_eq!(format!("{read:?}"), format!("{:?}", plain()));
    }
}

#[test]
fn other_encodings_and_large_files_are_refused() {
    let latin1: Vec<u8> = PLAIN.chars().map(|c| c as u8).collect();
    assert_refused(read_saved("latin1", &latin1), "line 2: not UTF-8");
    assert_refused(read_saved("large", &[b'#'; 70_000]), "at most 64 KiB");
    assert_refused(
        Scenario::from_file(Path::new("none.toml")),
        "none.toml: cannot read",
    );
}

#[test]
fn an_override_changes_one_key_and_nothing_else() {
    let mut changed = plain();
    changed.set("near.loss", "7%").unwrap();
    changed.set("far.delay", "1.5 s").unwrap();
    changed.set("server.cc", "stock-bbr").unwrap();
    changed.set("work.size", "").unwrap();
    changed.set("near.burst", "").unwrap();
    assert!(changed.set("near.bursts", "").is_err());
    changed.set("rivals.late.start", "2s").unwrap();

    let mut expected = plain();
    expected.near.loss = Share::percent(7.0);
    expected.far.delay = Duration::from_millis(1500);
    expected.server.cc = Controller::StockBbr;
    expected.work.size = None;
    expected.rivals.entry("late".into()).or_default().start = Duration::from_secs(2);
    assert_eq!(format!("{changed:?}"), format!("{expected:?}"));
}

#[test]
fn overrides_that_cannot_work_are_refused() {
    for (key, value, expected) in [
        ("near.los", "1%", "unknown field `los`"),
        ("near.loss", "4", "not a share"),
        ("near.loss.up", "4%", "has no keys under it"),
        ("near.rate", "", "missing field `rate`"),
        ("client.cc", "vegas", "stock-bbr"),
        ("version", "2", "cannot set version"),
        ("near.rate", "0mbit", "give 10kbit to 100gbit"),
        ("far.queue", "100B", "far.queue must hold"),
        ("near.burst", "0.5", "near.burst is too short"),
        ("near.discipline", "pie", "`fq-codel`"),
        ("near.handover_period", "0s", "must be longer than"),
        ("near.handover_period", "3s", "handovers do nothing"),
        ("far.outage_at", "1s", "needs far.outage_length"),
        ("far.outage_at", "1s, 2", "\"2\" is not a time"),
        ("server.cc", "strct", "stock-bbr, strict"),
        ("work.size", "0", "work.size is zero"),
        ("work.time_limit", "61min", "at most 60min"),
        ("rivals.late.start", "10min", "must start before"),
    ] {
        let mut scenario = plain();
        let result = scenario.set(key, value).and_then(|()| scenario.check());
        assert_refused(result, expected);
    }
}

#[test]
fn outages_are_listed_in_a_string_or_an_array() {
    for list in [r#""2s, 7.5s""#, r#"["2s", "7.5s"]"#] {
        let mut scenario: Scenario = format!("{PLAIN}outage_at = {list}").parse().unwrap();
        scenario.set("far.outage_length", "1s").unwrap();
        let expected = [2000, 7500].map(Duration::from_millis);
        assert_eq!(scenario.far.outage_at, expected);
    }
}
