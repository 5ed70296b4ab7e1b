//! The settings: a TOML file, and the command line, which overrides it.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use serde::Deserialize;
use sidekick_protocol::proxy::RepairOverhead;
use sidekick_proxy::Limits;
use sidekick_units::{Bytes, Share, line_at, read_text};
use toml::Spanned;

use crate::Options;

/// Beyond the cores of any router; each worker takes 32 MiB of rings.
pub const WORKERS: RangeInclusive<u64> = 1..=64;
const LARGEST_FILE: Bytes = Bytes(1 << 20);
const SESSIONS: RangeInclusive<u64> = 1..=10_000_000;
const PER_SECOND: RangeInclusive<u64> = 8..=100_000_000;
/// A smaller cache holds no full-sized packet for long enough.
const CACHE_BYTES: RangeInclusive<u64> = 8 << 10..=1 << 40;
const SIZE_ADVICE: &str = "the size is out of range; give 8KiB to 1TiB, written like \"64MiB\"";

#[derive(Debug, PartialEq)]
pub struct Config {
    pub interfaces: Vec<String>,
    pub workers: usize,
    pub control_port: Option<u16>,
    pub metrics: Option<SocketAddr>,
    pub stats: Option<PathBuf>,
    pub all_udp: bool,
    /// For each interface.
    pub limits: Limits,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Keys {
    interfaces: Vec<String>,
    workers: Count,
    control_port: Option<u16>,
    metrics: Option<SocketAddr>,
    stats: Option<PathBuf>,
    all_udp: bool,
    limits: LimitKeys,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LimitKeys {
    sessions: Count,
    sessions_per_address: Count,
    cache: Size,
    cache_per_address: Size,
    cache_per_session: Size,
    handshakes_per_second: Count,
    requests_per_second_per_address: Count,
    repair_overhead: Option<Spanned<toml::Value>>,
}

type Count = Option<Spanned<u64>>;
type Size = Option<Spanned<toml::Value>>;

/// What is wrong, and at which byte of the file.
struct Flaw(usize, String);

impl Config {
    pub fn load(options: Options) -> Result<Self> {
        let mut config = match &options.config {
            Some(path) => {
                let text = read_text(path, LARGEST_FILE)
                    .map_err(|error| anyhow!("{path:?}: {error}; give --config a TOML file"))?;
                Self::parse(&text)
                    .map_err(|error| anyhow!("{}:{error}", path.to_string_lossy().escape_debug()))?
            }
            None => Self::parse("")?,
        };
        if !options.interfaces.is_empty() {
            config.interfaces = options.interfaces;
        }
        ensure!(
            !config.interfaces.is_empty(),
            "no interface is named; give --interface, or `interfaces` in the configuration file"
        );
        config.workers = options
            .workers
            .map_or(config.workers, |count| count as usize);
        config.control_port = options.control_port.or(config.control_port);
        config.metrics = options.metrics.or(config.metrics);
        config.stats = options.stats.or(config.stats);
        if let Some(overhead) = options.repair_overhead {
            config.limits.repair_overhead = overhead;
        }
        config.all_udp |= options.all_udp;
        Ok(config)
    }

    /// An address is on one worker, so only the limits on all addresses together are divided.
    pub fn limits_of_a_worker(&self) -> Limits {
        let mut limits = self.limits;
        limits.sessions = limits.sessions.div_ceil(self.workers);
        limits.cache_bytes /= self.workers;
        limits.handshakes_per_second = limits.handshakes_per_second.div_ceil(self.workers as u32);
        limits
    }

    /// An error is one line, and starts with the number of the line at fault.
    fn parse(text: &str) -> Result<Self> {
        let keys = toml::from_str(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            Flaw(at, error.message().to_owned())
        });
        keys.and_then(Self::check).map_err(|Flaw(at, cause)| {
            anyhow!(
                "{}: {}",
                line_at(text, at),
                cause.replace(char::is_control, " ")
            )
        })
    }

    fn check(keys: Keys) -> Result<Self, Flaw> {
        let (given, mut limits, mut workers) = (keys.limits, Limits::default(), 1);
        set(&mut workers, keys.workers, WORKERS)?;
        set(&mut limits.sessions, given.sessions, SESSIONS)?;
        let per_address = given.sessions_per_address;
        set(&mut limits.sessions_per_address, per_address, SESSIONS)?;
        let handshakes = given.handshakes_per_second;
        set(&mut limits.handshakes_per_second, handshakes, PER_SECOND)?;
        let requests = given.requests_per_second_per_address;
        set(
            &mut limits.requests_per_second_per_address,
            requests,
            PER_SECOND,
        )?;
        for (limit, size) in [
            (&mut limits.cache_bytes, given.cache),
            (&mut limits.cache_bytes_per_address, given.cache_per_address),
            (&mut limits.cache_bytes_per_session, given.cache_per_session),
        ] {
            let bytes = size.map(parse_size).transpose()?;
            set(limit, bytes, CACHE_BYTES)
                .map_err(|Flaw(at, _)| Flaw(at, SIZE_ADVICE.to_owned()))?;
        }
        if let Some(overhead) = given.repair_overhead {
            limits.repair_overhead =
                parse_overhead(overhead.get_ref().as_str().unwrap_or_default())
                    .map_err(|cause| Flaw(overhead.span().start, cause.to_owned()))?;
        }
        Ok(Self {
            interfaces: keys.interfaces,
            workers,
            control_port: keys.control_port,
            metrics: keys.metrics,
            stats: keys.stats,
            all_udp: keys.all_udp,
            limits,
        })
    }
}

/// The sign is required, since a bare 0.1 could be a tenth or a thousandth.
pub fn parse_overhead(text: &str) -> Result<RepairOverhead, &'static str> {
    let share = text.parse::<Share>().ok();
    share
        .and_then(|share| RepairOverhead::from_percent(share.as_percent()))
        .ok_or("the overhead is out of range; give 0% to 50%, written like \"7.5%\"")
}

fn set<T: TryFrom<u64>>(
    field: &mut T,
    given: Count,
    range: RangeInclusive<u64>,
) -> Result<(), Flaw> {
    let Some(given) = given else { return Ok(()) };
    let (number, least, most) = (*given.get_ref(), range.start(), range.end());
    let value = T::try_from(number).ok().filter(|_| range.contains(&number));
    let cause = || format!("{number} is out of range; give {least} to {most}");
    *field = value.ok_or_else(|| Flaw(given.span().start, cause()))?;
    Ok(())
}

/// A bare number, quoted or not, counts bytes.
fn parse_size(size: Spanned<toml::Value>) -> Result<Spanned<u64>, Flaw> {
    let bytes = match size.get_ref() {
        toml::Value::String(text) => text.parse().or_else(|_| text.parse().map(|Bytes(n)| n)),
        other => u64::try_from(other.as_integer().unwrap_or(-1)).map_err(|_| SIZE_ADVICE.into()),
    };
    let bytes = bytes.map_err(|cause| Flaw(size.span().start, cause))?;
    Ok(Spanned::new(size.span(), bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_shows_the_defaults() {
        let example = include_str!("../../../deploy/sidekick-proxy.toml");
        let uncommented = example.replace("\n#", "\n").replace("\n ", "\n# ");
        let config = Config::parse(&uncommented).unwrap();
        assert_eq!((config.limits, config.workers), (Limits::default(), 1));
        assert_eq!(Config::parse(example).unwrap().interfaces, ["lan"]);
    }

    #[test]
    fn every_way_of_saving_gives_the_same_settings() {
        let text = "\u{feff}# café\r\ninterfaces = ['lan'] \rworkers = 2\n";
        let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let saved: [Vec<u8>; 3] = [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
        for bytes in saved {
            let config = Config::parse(&sidekick_units::decode_text(&bytes).unwrap()).unwrap();
            assert_eq!((config.interfaces, config.workers), (vec!["lan".into()], 2));
        }
    }

    #[test]
    fn a_size_may_be_a_bare_number() {
        for size in ["65536", "'65536'", "'64 KiB'", "'64ki'"] {
            let config = Config::parse(&format!("limits.cache = {size}")).unwrap();
            assert_eq!(config.limits.cache_bytes, 65536, "{size}");
        }
    }

    #[test]
    fn an_error_gives_its_line_and_cause() {
        for (text, words) in [
            ("\ninterface = ['lan']", ["2: ", "`interfaces`"]),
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
            let error = Config::parse(text).unwrap_err().to_string();
            assert!(
                error.starts_with(words[0]) && error.contains(words[1]),
                "{error}"
            );
        }
    }
}
