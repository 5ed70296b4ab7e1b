//! The daemon's settings, and the TOML file that holds them.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use serde::Deserialize;
use sidekick_protocol::proxy::RepairOverhead;
use sidekick_units::{Bytes, Share, line_at, read_text};
use toml::Spanned;

use crate::Limits;
use crate::capture::interface;

const LARGEST_FILE: Bytes = Bytes(1 << 20);
const SESSIONS: RangeInclusive<u64> = 1..=10_000_000;
const PER_SECOND: RangeInclusive<u64> = 8..=100_000_000;
/// A smaller cache holds no full-sized packet for long enough.
const CACHE_BYTES: RangeInclusive<u64> = 8 << 10..=1 << 40;
const SIZE_ADVICE: &str = "the size is out of range; give 8KiB to 1TiB, written like \"64MiB\"";

/// What [`run`](crate::run) needs. The fields are the keys of the configuration file.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The interfaces that face the endpoints.
    pub interfaces: Vec<String>,
    /// Threads for each interface.
    pub workers: usize,
    /// The UDP port at which endpoints may address the proxy itself, if not any free one.
    pub control_port: Option<u16>,
    /// Where to serve metrics and status over HTTP.
    pub metrics: Option<SocketAddr>,
    /// Where to write all counters as JSON on exit.
    pub stats: Option<PathBuf>,
    /// Captures and counts the UDP of unassisted flows too.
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
struct ErrorAt(usize, String);

impl Default for Config {
    fn default() -> Self {
        Self::parse("").expect("every key has a default")
    }
}

impl Config {
    /// The values of `workers`. No router has more cores, and each worker takes 32 MiB of rings.
    pub const WORKERS: RangeInclusive<u64> = 1..=64;

    /// Reads up to 1 MiB of TOML. An error names the line at fault.
    pub fn from_file(path: &Path) -> Result<Self> {
        let text = read_text(path, LARGEST_FILE)
            .map_err(|error| anyhow!("{path:?}: {error}; give --config a TOML file"))?;
        Self::parse(&text)
            .map_err(|error| anyhow!("{}:{error}", path.to_string_lossy().escape_debug()))
    }

    /// Reads a cap on repair symbols, such as `7.5%`. A bare 0.1 could be a tenth or a thousandth,
    /// so the sign is required.
    pub fn parse_overhead(text: &str) -> Result<RepairOverhead, &'static str> {
        let share = text.parse::<Share>().ok();
        share
            .and_then(RepairOverhead::new)
            .ok_or("the overhead is out of range; give 0% to 50%, written like \"7.5%\"")
    }

    /// Checks that each interface exists and is named once, and that it has workers.
    pub fn check(&self) -> Result<()> {
        ensure!(
            !self.interfaces.is_empty(),
            "no interface is named; give --interface, or `interfaces` in the configuration file"
        );
        ensure!(
            Self::WORKERS.contains(&(self.workers as u64)),
            "workers is out of range; give 1 to 64"
        );
        let mut seen = Vec::new();
        for name in &self.interfaces {
            let index = interface::index(name)?;
            ensure!(
                !seen.contains(&index),
                "interface {name:?} is given twice; name each interface once"
            );
            seen.push(index);
        }
        Ok(())
    }

    /// An address is on one worker, so only the limits on all addresses together are divided.
    pub(crate) fn limits_of_a_worker(&self) -> Limits {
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
            ErrorAt(at, error.message().to_owned())
        });
        keys.and_then(Self::from_keys)
            .map_err(|ErrorAt(at, cause)| {
                anyhow!(
                    "{}: {}",
                    line_at(text, at),
                    cause.replace(char::is_control, " ")
                )
            })
    }

    fn from_keys(keys: Keys) -> Result<Self, ErrorAt> {
        let (given, mut limits, mut workers) = (keys.limits, Limits::default(), 1);
        set(&mut workers, keys.workers, Self::WORKERS)?;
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
                .map_err(|ErrorAt(at, _)| ErrorAt(at, SIZE_ADVICE.to_owned()))?;
        }
        if let Some(overhead) = given.repair_overhead {
            limits.repair_overhead =
                Self::parse_overhead(overhead.get_ref().as_str().unwrap_or_default())
                    .map_err(|cause| ErrorAt(overhead.span().start, cause.to_owned()))?;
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

fn set<T: TryFrom<u64>>(
    field: &mut T,
    given: Count,
    range: RangeInclusive<u64>,
) -> Result<(), ErrorAt> {
    let Some(given) = given else { return Ok(()) };
    let (number, least, most) = (*given.get_ref(), range.start(), range.end());

    match T::try_from(number) {
        Ok(value) if range.contains(&number) => *field = value,
        _ => {
            let cause = format!("{number} is out of range; give {least} to {most}");
            return Err(ErrorAt(given.span().start, cause));
        }
    }
    Ok(())
}

/// A bare number, quoted or not, counts bytes.
fn parse_size(size: Spanned<toml::Value>) -> Result<Spanned<u64>, ErrorAt> {
    let bytes = match size.get_ref() {
        toml::Value::String(text) => text.parse().or_else(|_| text.parse().map(|Bytes(n)| n)),
        other => u64::try_from(other.as_integer().unwrap_or(-1)).map_err(|_| SIZE_ADVICE.into()),
    };
    let bytes = bytes.map_err(|cause| ErrorAt(size.span().start, cause))?;
    Ok(Spanned::new(size.span(), bytes))
}
