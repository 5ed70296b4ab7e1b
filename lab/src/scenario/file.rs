//! Reading scenario files, however they were saved.

use std::path::Path;
use std::str::FromStr;

use serde::Deserialize;
use sidekick_units::{Bytes, clean_toml, decode_text, line_at, read_text};

use super::Scenario;
use crate::Error;

/// The format that this program reads.
const VERSION: u32 = 1;
/// A hundred times a long scenario.
const MAX_FILE_SIZE: Bytes = Bytes(64 << 10);

impl Scenario {
    /// Reads a file of up to 64 KiB, in UTF-8 or UTF-16.
    pub fn from_file(path: &Path) -> Result<Self, Error> {
        read_text(path, MAX_FILE_SIZE)
            .map_err(|error| format!("{error}; is this the right file?"))
            .and_then(|text| parse(&text))
            .map_err(|cause| Error::Scenario(format!("{}: {cause}", path.display())))
    }
}

impl FromStr for Scenario {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = decode_text(text.as_bytes()).map_err(|error| error.to_string());
        text.and_then(|text| parse(&text)).map_err(Error::Scenario)
    }
}

fn parse(text: &str) -> Result<Scenario, String> {
    /// Read alone first, so that a newer format is named as the cause instead of its keys.
    #[derive(Deserialize)]
    struct Header {
        version: Option<u32>,
    }

    let text = &clean_toml(text).map_err(|stray| format!("line {}: {stray}", stray.line))?;
    let locate = |error: toml::de::Error| match error.span().filter(|span| span.end > 0) {
        Some(span) => format!("line {}: {}", line_at(text, span.start), error.message()),
        None => error.message().to_owned(),
    };
    match toml::from_str::<Header>(text).map_err(locate)?.version {
        Some(VERSION) => toml::from_str(text).map_err(locate),
        Some(other) => Err(format!(
            "format version {other} is unknown; this program reads `version = {VERSION}`"
        )),
        None => Err(format!(
            "no format version; begin the file with `version = {VERSION}`"
        )),
    }
}
