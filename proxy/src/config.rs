//! The daemon's settings, and the TOML file that holds them.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use sidekick_protocol::proxy::RepairOverhead;
use sidekick_units::{Bytes, clean_toml, line_at, read_text};

use crate::capture::interface;
use crate::gateway::Limits;

const MAX_FILE_SIZE: Bytes = Bytes(1 << 20);
/// A smaller cache holds no full-sized packet for long enough.
const CACHE_BYTES: RangeInclusive<u64> = 8 << 10..=1 << 40;

/// What [`run`](crate::run) needs. The fields are the keys of the configuration file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The interfaces that face the endpoints.
    #[serde(default)]
    pub interfaces: Vec<String>,
    /// Threads for each interface.
    #[serde(
        default = "one",
        deserialize_with = "count::<_, _, 1, { Config::MAX_WORKERS }>"
    )]
    pub workers: usize,
    /// The UDP port at which endpoints may address the proxy itself, if not any free one.
    pub control_port: Option<u16>,
    /// Where to serve metrics and status over HTTP.
    pub metrics: Option<SocketAddr>,
    /// Where to write all counters as JSON on exit.
    pub stats: Option<PathBuf>,
    /// Captures and counts the UDP of unassisted flows too.
    #[serde(default)]
    pub all_udp: bool,
    /// Bytes that the whole proxy may use. Without it, the machine's memory decides.
    #[serde(default, deserialize_with = "some_size")]
    pub memory: Option<usize>,
    /// For each interface.
    #[serde(default, with = "LimitKeys")]
    pub limits: Limits,
}

#[derive(Deserialize)]
#[serde(remote = "Limits", default = "Limits::default", deny_unknown_fields)]
struct LimitKeys {
    #[serde(deserialize_with = "count::<_, _, 1, 10_000_000>")]
    sessions: usize,
    #[serde(deserialize_with = "count::<_, _, 1, 10_000_000>")]
    sessions_per_address: usize,
    #[serde(rename = "cache", deserialize_with = "size")]
    cache_bytes: usize,
    #[serde(rename = "cache_per_address", deserialize_with = "size")]
    cache_bytes_per_address: usize,
    #[serde(rename = "cache_per_session", deserialize_with = "size")]
    cache_bytes_per_session: usize,
    #[serde(deserialize_with = "count::<_, _, 8, 100_000_000>")]
    handshakes_per_second: u32,
    #[serde(deserialize_with = "count::<_, _, 8, 100_000_000>")]
    requests_per_second_per_address: u32,
    #[serde(deserialize_with = "overhead")]
    repair_overhead: RepairOverhead,
}

impl Default for Config {
    fn default() -> Self {
        toml::from_str("").expect("every key has a default")
    }
}

impl Config {
    /// No router has more cores.
    pub const MAX_WORKERS: u64 = 64;

    /// Reads up to 1 MiB of TOML. An error names the line at fault.
    pub fn from_file(path: &Path) -> Result<Self> {
        let text = read_text(path, MAX_FILE_SIZE)
            .map_err(|error| anyhow!("{path:?}: {error}; give --config a TOML file"))?;
        let name = path.to_string_lossy();
        let locate = |line, cause: String| anyhow!("{}:{line}: {cause}", name.escape_debug());
        let text = clean_toml(&text).map_err(|stray| locate(stray.line, stray.to_string()))?;
        toml::from_str(&text).map_err(|error| {
            let line = line_at(&text, error.span().map_or(0, |span| span.start));
            locate(line, error.message().replace(char::is_control, " "))
        })
    }

    /// Reads a cap on repair symbols, such as `7.5%`. A bare 0.1 could be a tenth or a thousandth,
    /// so the sign is required.
    pub fn parse_overhead(text: &str) -> Result<RepairOverhead, &'static str> {
        let overhead = text.parse().ok().and_then(RepairOverhead::new);
        overhead.ok_or("the overhead is out of range; give 0% to 50%, written like \"7.5%\"")
    }

    /// Checks that each interface exists and is named once, and that it has workers.
    pub fn check(&self) -> Result<()> {
        if self.interfaces.is_empty() {
            bail!(
                "no interface is named; give --interface, or `interfaces` in the configuration file"
            );
        }
        if !(1..=Self::MAX_WORKERS).contains(&(self.workers as u64)) {
            bail!("workers is out of range; give 1 to {}", Self::MAX_WORKERS);
        }
        let mut seen = Vec::new();
        for name in &self.interfaces {
            let index = interface::index(name)?;
            if seen.contains(&index) {
                bail!("interface {name:?} is given twice; name each interface once");
            }
            seen.push(index);
        }
        Ok(())
    }
}

fn one() -> usize {
    1
}

fn count<'de, D, T, const MIN: u64, const MAX: u64>(from: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<u64>,
{
    let number = u64::deserialize(from)?;
    match T::try_from(number) {
        Ok(value) if (MIN..=MAX).contains(&number) => Ok(value),
        _ => Err(D::Error::custom(format!(
            "{number} is out of range; give {MIN} to {MAX}"
        ))),
    }
}

/// A bare number, quoted or not, counts bytes.
fn size<'de, D: Deserializer<'de>>(from: D) -> Result<usize, D::Error> {
    const ADVICE: &str = "the size is out of range; give 8KiB to 1TiB, written like \"64MiB\"";
    let bytes = match toml::Value::deserialize(from)? {
        toml::Value::String(text) => text.parse().or_else(|_| text.parse().map(|Bytes(n)| n)),
        other => Ok(other.as_integer().map_or(0, i64::cast_unsigned)),
    };
    let bytes = Some(bytes.map_err(D::Error::custom)?).filter(|n| CACHE_BYTES.contains(n));
    let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| D::Error::custom(ADVICE))
}

fn some_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<usize>, D::Error> {
    size(from).map(Some)
}

fn overhead<'de, D: Deserializer<'de>>(from: D) -> Result<RepairOverhead, D::Error> {
    let value = toml::Value::deserialize(from)?;
    Config::parse_overhead(value.as_str().unwrap_or_default()).map_err(D::Error::custom)
}
