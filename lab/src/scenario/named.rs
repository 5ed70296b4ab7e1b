//! The scenarios that are built in.

use std::path::Path;

use super::Scenario;
use crate::Error;

macro_rules! built_in {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

const NAMED: &[(&str, &str)] = built_in! {
    "upload", "wifi", "cellular", "satellite", "lte", "leo", "bursty", "geo-lossy", "geo",
    "geo-aqm", "geo-steps", "wlan-b", "wlan-g", "wlan-n", "wlan-ac", "ack-reduction", "tunnel",
    "audio", "fec-cellular", "fec-satellite", "multicast", "fair-up-far", "fair-up-near",
    "fair-down-far", "fair-down-near"
};

impl Scenario {
    /// A built-in scenario.
    pub fn named(name: &str) -> Result<Self, Error> {
        Self::source_of(name)?.parse()
    }

    /// A built-in scenario, or else a file. `./` reaches a file that has a built-in name.
    pub fn load(source: &Path) -> Result<Self, Error> {
        let name = source.to_string_lossy();
        let is_file = source.exists() || name.contains(['.', '/']);
        if is_file && Self::source_of(&name).is_err() {
            return Self::from_file(source);
        }
        Self::named(&name)
    }

    /// The names of the built-in scenarios.
    pub fn names() -> impl Iterator<Item = &'static str> {
        NAMED.iter().map(|(name, _)| *name)
    }

    /// A built-in scenario's file, as a start for one's own.
    pub fn source_of(name: &str) -> Result<&'static str, Error> {
        let found = NAMED.iter().find(|(known, _)| *known == name);
        found.map(|(_, source)| *source).ok_or_else(|| {
            let names = Self::names().collect::<Vec<_>>().join(", ");
            Error::Scenario(format!(
                "no scenario is named {name:?}; choose from {names}"
            ))
        })
    }
}
