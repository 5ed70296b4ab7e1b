//! Every spelling of a quantity, and every way of saving a text file.

use std::path::Path;
use std::time::Duration;

use sidekick_units::{
    Bandwidth, Bytes, Share, TextFileError, clean_toml, decode_text, parse_time,
    parse_time_or_seconds, read_text,
};

#[test]
fn sizes_take_decimal_and_binary_units() {
    for (text, bytes) in [
        ("0", 0),
        ("25MB", 25_000_000),
        (" 1.5 KiB ", 1536),
        ("4.35kb", 4350),
        ("64Mi", 64 << 20),
        ("2 M", 2_000_000),
        ("1TiB", 1 << 40),
    ] {
        assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        assert_eq!(Bytes(bytes).to_string().parse(), Ok(Bytes(bytes)));
    }
    for text in ["", "25", "-1MB", "MB", "1,5MB", "2bdp", "50ms", "1e999B"] {
        assert!(text.parse::<Bytes>().is_err(), "{text}");
    }
}

#[test]
fn rates_are_in_bits() {
    for text in [
        "20mbit",
        "20 Mbit/s",
        "20Mbps",
        "20 Mb/s",
        "0.02 Gbit",
        "20000kbit",
    ] {
        assert_eq!(text.parse(), Ok(Bandwidth::mbit(20.0)), "{text}");
    }
    for text in ["20", "20MB/s", "20 MBps", "-1mbit", "1,5mbit", "mbit", ""] {
        assert!(text.parse::<Bandwidth>().is_err(), "{text}");
    }
    let rate = Bandwidth::from_bytes_per_second(1e6);
    assert_eq!(
        (rate.as_mbit(), (rate / 2.0).bytes_per_second()),
        (8.0, 5e5)
    );
    assert_eq!(rate.time_for(Bytes(1000)), Duration::from_millis(1));
    assert_eq!(Bandwidth(0.0).time_for(Bytes(1)), Duration::MAX);
}

#[test]
fn shares_need_the_percent_sign() {
    for text in ["7%", " 7 % ", "+7.0%", "0.7e1%"] {
        assert_eq!(text.parse::<Share>().unwrap().to_string(), "7%", "{text}");
    }
    for text in ["0.07", "101%", "-1%", "NaN%", "%"] {
        assert!(text.parse::<Share>().is_err(), "{text}");
    }
}

#[test]
fn times_need_a_unit_unless_seconds_are_implied() {
    for (text, micros) in [
        ("0", 0),
        ("30 MS", 30_000),
        (".5s", 500_000),
        ("7µs", 7),
        ("1.5min", 90_000_000),
        ("2m", 120_000_000),
        ("1h 1s", 3_601_000_000),
        ("1M", 2_630_016_000_000),
    ] {
        assert_eq!(
            parse_time(text),
            Ok(Duration::from_micros(micros)),
            "{text}"
        );
        assert_eq!(parse_time_or_seconds(text), parse_time(text), "{text}");
    }
    assert!(parse_time("2.5").is_err());
    assert_eq!(parse_time_or_seconds("2.5"), parse_time("2500ms"));
    for text in ["", "-1", "-1s", "inf", "soon", "1e30s"] {
        assert!(parse_time_or_seconds(text).is_err(), "{text}");
    }
}

#[test]
fn every_way_of_saving_gives_the_same_text() {
    for text in ["clé\n\u{fffd}\n", "\u{feff}clé\r\n\u{fffd}\r"] {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let saved: [Vec<u8>; 3] = [
            text.into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode_text(&bytes).unwrap(), "clé\n\u{fffd}\n", "{bytes:?}");
        }
    }
}

#[test]
fn what_is_not_text_is_refused_with_its_line() {
    for bytes in [
        &b"a\r\ncl\xe9"[..],
        b"a\rb\0",
        b"a\0\n\0b",
        b"\0a\0\n\xd8\0",
    ] {
        let error = decode_text(bytes).unwrap_err();
        assert!(
            matches!(error, TextFileError::NotText { line: 2 }),
            "{bytes:?}"
        );
    }
}

#[test]
fn a_file_is_read_only_up_to_the_limit() {
    let error = |path| {
        read_text(Path::new(path), Bytes(4096))
            .unwrap_err()
            .to_string()
    };
    assert_eq!(error("/dev/zero"), "it may hold at most 4 KiB");
    assert!(error("missing").starts_with("cannot read it: No such file"));
}

#[test]
fn pasted_spaces_are_spaces_except_in_strings_and_comments() {
    for space in "\u{a0}\u{202f}\u{2009}\u{2003}\u{3000}\u{2028}".chars() {
        let text = "_a_=_[_'b_c',\"_\\\"_\"_]_#_d\n\"\"\"\n_\"\"\"_";
        let expected = " a = [ 'b_c',\"_\\\"_\" ] #_d\n\"\"\"\n_\"\"\" ";
        let fill = |text: &str| text.replace('_', &space.to_string());
        assert_eq!(clean_toml(&fill(text)).unwrap(), fill(expected));
        assert_eq!(fill("20_kB").parse(), Ok(Bytes(20_000)));
        assert_eq!(parse_time(&fill("1_min_1_s")), Ok(Duration::from_secs(61)));
    }
    let invisible = "\u{feff}ra\u{ad}te\u{200b} = \u{200e}'\u{200b}é'";
    assert_eq!(clean_toml(invisible).unwrap(), "rate = '\u{200b}é'");
}

#[test]
fn a_typographic_sign_is_named_with_its_line() {
    for (text, words) in [
        (
            "# “a”\nb = “c d”",
            "(U+201C) is not TOML; type a straight quote",
        ),
        ("\n```toml\na = 1\n```", "remove the code fence"),
        ("a = '–'\nb = –1", "(U+2013) is not TOML; type a hyphen"),
    ] {
        let error = clean_toml(text).unwrap_err();
        assert!(
            error.line == 2 && error.to_string().contains(words),
            "{error}"
        );
    }
}
