//! What came of an attempt, for `--stats` and `-w`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use sidekick::{Head, Stats, Url, tunnel};

use super::receiver;

#[derive(Default, Serialize)]
pub struct Record {
    pub status: Option<u16>,
    pub error: Option<String>,
    pub connection: Option<Stats>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<tunnel::Stats>,
    #[serde(skip)]
    pub details: Details,
}

/// The last request, and the times since the start of the first.
#[derive(Default)]
pub struct Details {
    pub given_url: String,
    pub url: Option<Url>,
    pub method: String,
    pub file: Option<PathBuf>,
    pub response: Head,
    pub redirects: u32,
    pub connects: u32,
    pub head_bytes: usize,
    pub redirected: Duration,
    pub resolved: Duration,
    pub connected: Duration,
    pub answered: Duration,
    pub total: Duration,
}

impl Record {
    /// Empty if the response had no such field.
    pub fn header(&self, name: &str) -> String {
        receiver::printable(self.details.response.get(name).unwrap_or_default())
    }
}
