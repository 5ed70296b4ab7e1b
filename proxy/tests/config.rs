//! The configuration file.

use sidekick_proxy::{Config, Limits};

fn read(contents: impl AsRef<[u8]>) -> anyhow::Result<Config> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, contents)?;
    Config::from_file(file.path())
}

#[test]
fn every_way_of_saving_gives_the_same_settings() {
    let text = "\u{feff}# café\r\ninterfaces = ['lan'] \rworkers\u{a0}=\u{202f}2\n";
    let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let saved: [Vec<u8>; 3] = [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
    for bytes in saved {
        let config = read(bytes).unwrap();
        assert_eq!((config.interfaces, config.workers), (vec!["lan".into()], 2));
    }
    assert!(
        read(b"# caf\xe9")
            .unwrap_err()
            .to_string()
            .contains("not UTF-8")
    );
}

#[test]
fn the_example_shows_the_defaults() {
    let example = include_str!("../deploy/sidekick-proxy.toml");
    let uncommented = example.replace("\n#", "\n").replace("\n ", "\n# ");
    let config = read(&uncommented).unwrap();
    assert_eq!((config.limits, config.workers), (Limits::default(), 1));
    assert_eq!(read(example).unwrap().interfaces, ["lan"]);
}

#[test]
fn a_size_may_be_a_bare_number() {
    for size in ["65536", "'65536'", "'64 KiB'", "'64ki'"] {
        let config = read(format!("limits.cache = {size}")).unwrap();
        assert_eq!(config.limits.cache_bytes, 65536, "{size}");
    }
}

#[test]
fn an_error_gives_its_line_and_cause() {
    for (text, words) in [
        ("\ninterface = ['lan']", ["2: ", "`interfaces`"]),
        ("\ninterfaces = [“lan”]", ["2: ", "straight quote"]),
        ("interfaces = 'lan'", ["1: ", "sequence"]),
        ("\n\nworkers = 0", ["3: ", "1 to 64"]),
        ("metrics = '9100'", ["1: ", "socket address"]),
        ("[limits]\nsessions = -1", ["2: ", "-1"]),
        ("[limits]\n\ncache = 64", ["3: ", "64MiB"]),
        ("[limits]\ncache = 'lots'", ["2: ", "lots"]),
        ("[limits]\nrepair_overhead = 0.1", ["2: ", "7.5%"]),
        ("[limits]\nrepair_overhead = '51%'", ["2: ", "0% to 50%"]),
        ("[limits]\nrepair_overhead = 'NaN%'", ["2: ", "0% to 50%"]),
        ("workers = 1\nworkers = 2", ["2: ", "duplicate"]),
        ("\n\"a\\nb\" = 1", ["2: ", "a b"]),
    ] {
        let error = read(text).unwrap_err().to_string();
        assert!(
            error.contains(&format!(":{}", words[0])) && error.contains(words[1]),
            "{error}"
        );
    }
}
