//! What came of an attempt, for `--stats` and `-w`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use sidekick::{Head, Stats, Url, tunnel};

use super::heads;
use super::net::{Link, Protocol};

#[derive(Default, Serialize)]
pub struct Record {
    pub status: Option<u16>,
    pub error: Option<String>,
    pub protocol: Option<Protocol>,
    /// Why an `https` URL was not fetched over HTTP/3.
    pub fallback: Option<String>,
    /// The new connections that its requests went on.
    pub connects: u32,
    /// Whether the last connection's handshake used a session ticket.
    pub session_resumed: bool,
    pub repeats: BTreeMap<Reason, u32>,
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
    pub peer: Option<SocketAddr>,
    pub downloaded: u64,
    pub uploaded: u64,
    pub head_bytes: usize,
    pub redirected: Duration,
    pub resolved: Duration,
    pub connected: Duration,
    pub answered: Duration,
    pub total: Duration,
}

/// Why a request went again by itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Rejected,
    Stale,
    Outage,
    Abandoned,
    Changed,
    ShortRange,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rejected => "the server did not process the request",
            Self::Stale => "the server had closed the connection",
            Self::Outage => "the connection did not outlast an outage",
            Self::Abandoned => "the connection stays silent while a new one works",
            Self::Changed => "the file has changed on the server",
            Self::ShortRange => "the server sent only part of the range",
        })
    }
}

impl Record {
    /// Forgets the last attempt, for a retry.
    pub fn start_again(&mut self) {
        let old = std::mem::take(self).details;
        (self.details.given_url, self.details.file) = (old.given_url, old.file);
    }

    pub fn measure(&mut self, link: &Link) {
        self.protocol = Some(link.protocol());
        self.fallback = link.fallback.clone();
        self.session_resumed = link.with_fetch(|fetch| fetch.is_resumed()) == Some(true);
        self.connection = link.with_fetch(|fetch| fetch.stats());
        self.tunnel = link.with_fetch(|fetch| fetch.tunnel_stats()).flatten();
    }

    /// Empty if the response had no such field.
    pub fn header(&self, name: &str) -> String {
        heads::printable(self.details.response.get(name).unwrap_or_default())
    }
}
