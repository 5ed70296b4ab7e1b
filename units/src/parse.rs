//! Quantities as people write them: `25MB`, `20 Mbit/s`, `30ms`, `1%`. Only zero needs no unit.

use std::str::FromStr;
use std::time::Duration;

use crate::quantity::{Bandwidth, Bytes, Share};

/// Reads a time such as `30ms`, `1.5 s` or `1h 30min`.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    let nanos_in = |unit: &str| {
        Some(
            humantime::parse_duration(&format!("1{unit}"))
                .ok()?
                .as_nanos() as f64,
        )
    };
    // humantime refuses `.5s` and fractions of a nanosecond, so it gets only sums and long times.
    quantity(text, nanos_in)
        .filter(|nanos| *nanos < u64::MAX as f64)
        .map(|nanos| Duration::from_nanos(nanos.round() as u64))
        .or_else(|| humantime::parse_duration(text.trim()).ok())
        .ok_or_else(|| format!("{text:?} is not a time; write it like 30ms or 1.5s"))
}

/// Reads a time as [`parse_time`] does, and a bare number as seconds, as curl does.
pub fn parse_time_or_seconds(text: &str) -> Result<Duration, String> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => parse_time(text).ok(),
    };
    time.ok_or_else(|| "give seconds, such as 2.5, or a time such as 500ms".into())
}

/// Reads a number of some other unit, given in lower case, such as the 2 in `2 BDP`.
pub fn parse_multiple(text: &str, unit: &str) -> Option<f64> {
    quantity(text, |given| (given == unit).then_some(1.0))
}

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        quantity(text, |unit| {
            Some(1.0 * unit.parse::<bytesize::Unit>().ok()?)
        })
        .map(|bytes| Self(bytes.round() as u64))
        .ok_or_else(|| format!("{text:?} is not a size; write it like 25MB or 64MiB"))
    }
}

impl FromStr for Bandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // `MB/s` and `MBps` mean bytes to most people, so they are refused rather than misread.
        let in_bytes = text.contains("Bps") || text.contains("B/s");
        let bits_in = |unit: &str| {
            let names = ["bit/s", "bits/s", "bit", "bps", "b/s"];
            match names
                .iter()
                .find_map(|name| unit.strip_suffix(name))?
                .trim()
            {
                _ if in_bytes => None,
                "" => Some(1.0),
                "k" => Some(1e3),
                "m" => Some(1e6),
                "g" => Some(1e9),
                _ => None,
            }
        };
        quantity(text, bits_in)
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a rate; write it like 20mbit or 20 Mbit/s"))
    }
}

impl FromStr for Share {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_multiple(text, "%")
            .filter(|hundredths| *hundredths <= 100.0)
            .map(Self::percent)
            .ok_or_else(|| format!("{text:?} is not a share; write it like 1.5%, up to 100%"))
    }
}

/// Reads a number that is not negative, and multiplies it by the factor of its lower-case unit.
fn quantity(text: &str, factor: impl Fn(&str) -> Option<f64>) -> Option<f64> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit() && c != '.');
    let unit = text[number.len()..].trim_start();
    let number: f64 = number.parse().ok()?;
    let factor = match unit {
        "" => (number == 0.0).then_some(0.0),
        // To humantime, a capital M is a month and a small one a minute.
        "M" => factor(unit),
        _ => factor(&unit.to_lowercase()),
    };
    Some(number * factor?).filter(|value| value.is_finite() && *value >= 0.0)
}
