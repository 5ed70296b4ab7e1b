//! The values of the flags that have a syntax of their own.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use sidekick_units::Bandwidth;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resume {
    Auto,
    At(u64),
}

/// The value of one `-d` or of one of its kin.
pub struct Data {
    pub kind: DataKind,
    pub value: OsString,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DataKind {
    Text,
    Binary,
    Raw,
    Json,
    UrlEncoded,
}

impl Data {
    /// The file that it names as `@FILE`.
    pub fn file(&self) -> Option<&Path> {
        let (_, mark, rest) = self.split();
        (mark == Some(b'@')).then_some(Path::new(rest))
    }

    /// The name is empty, except in some values of `--data-urlencode`.
    pub fn name_and_value(&self) -> (&OsStr, &OsStr) {
        let (name, _, value) = self.split();
        (name, value)
    }

    fn split(&self) -> (&OsStr, Option<u8>, &OsStr) {
        let bytes = self.value.as_bytes();
        let find = |mark| bytes.iter().position(|&byte| byte == mark);
        let place = match self.kind {
            DataKind::Raw => None,
            DataKind::UrlEncoded => find(b'=').or_else(|| find(b'@')),
            _ => bytes.starts_with(b"@").then_some(0),
        };
        let text = OsStr::from_bytes;
        match place {
            Some(at) => (text(&bytes[..at]), Some(bytes[at]), text(&bytes[at + 1..])),
            None => (text(b""), None, &self.value),
        }
    }
}

pub fn resume(text: &str) -> Result<Resume, &'static str> {
    match text {
        "-" => Ok(Resume::Auto),
        _ => text
            .parse()
            .map(Resume::At)
            .or(Err("give a number of bytes, or -")),
    }
}

pub fn range(text: &str) -> Result<String, &'static str> {
    let is_number = |text: &str| text.parse::<u64>().is_ok();
    let is_range = |part: &str| match part.split_once('-') {
        Some(("", only) | (only, "")) => is_number(only),
        Some((first, last)) => is_number(first) && is_number(last),
        None => false,
    };
    match text {
        _ if is_number(text) => Ok(format!("{text}-")),
        _ if text.split(',').all(is_range) => Ok(text.into()),
        _ => Err("give bytes as 0-499, 500- or -500"),
    }
}

/// Bytes a second as curl writes them, where `1k` is 1,024, or a rate such as `20mbit`.
pub fn rate(text: &str) -> Result<Bandwidth, &'static str> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let power = match &*text[number.len()..].to_ascii_lowercase() {
        "" | "b" => Some(0),
        "k" => Some(1),
        "m" => Some(2),
        "g" => Some(3),
        _ => None,
    };
    let is_rate = |number: &f64| number.is_finite() && *number >= 0.0;
    match (number.parse().ok().filter(is_rate), power) {
        (Some(number), Some(power)) => Ok(Bandwidth::from_bytes_per_second(
            number * 1024f64.powi(power),
        )),
        _ => (text.parse()).or(Err(
            "give bytes a second, such as 500k, or a rate such as 4mbit",
        )),
    }
}
