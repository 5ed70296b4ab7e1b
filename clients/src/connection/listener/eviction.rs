//! Silent connections wait out an outage only while nobody needs their place or their memory.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::table::Table;
use super::{Key, ListenerSession};
use crate::connection::quic::Quic;

/// A client that is there sends at least a keep-alive in this time.
const SILENT_AFTER: Duration = Duration::from_secs(30);

/// When the other connections' send buffers total this much, a silent one gives up its own. It is
/// half of what makes every connection slow down.
const MAX_HELD_BY_OTHERS: u64 = 256 << 20;

/// The connection that has been silent for longest, among those of `host` if one is given.
pub(super) fn longest_silent(
    now: Instant,
    table: &Table<impl ListenerSession>,
    host: Option<IpAddr>,
) -> Option<Key> {
    let silent = table.iter().filter_map(|(key, session)| {
        let quic = session.quic();
        let is_eligible = host.is_none_or(|host| quic.route().peer.ip() == host);
        Some((silent_since(now, quic).filter(|_| is_eligible)?, key))
    });
    silent.min().map(|(_, key)| key)
}

/// Whether a silent connection holds memory that the others are short of.
pub(super) fn is_hoarding(now: Instant, quic: &dyn Quic) -> bool {
    let (own, all) = (&quic.account().connection, &quic.account().endpoint);
    own.get() > 0
        && all.get() - own.get() >= MAX_HELD_BY_OTHERS
        && silent_since(now, quic).is_some()
}

fn silent_since(now: Instant, quic: &dyn Quic) -> Option<Instant> {
    let heard = quic.last_heard()?;
    (now >= heard + SILENT_AFTER && !quic.is_closing()).then_some(heard)
}
