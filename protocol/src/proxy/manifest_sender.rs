//! Lists the packets just forwarded, so that the endpoint can tell without asking that a gap
//! arose before the proxy.

use std::time::{Duration, Instant};

use super::cache::Cache;
use crate::wire::Manifest;

/// Bounds the messages that an endpoint can ask for.
const MIN_INTERVAL: Duration = Duration::from_millis(1);
/// The manifests sent for each eACK at most, so that they stop when the eACKs do.
const QUOTA: u8 = 24;

#[derive(Debug, Default)]
pub(super) struct ManifestSender {
    /// In microseconds, which takes less memory in each session than a `Duration`.
    interval: u32,
    quota: u8,
    unlisted: u16,
}

impl ManifestSender {
    pub(super) fn set_interval(&mut self, interval: Option<Duration>) {
        self.interval = interval.unwrap_or_default().max(MIN_INTERVAL).as_micros() as u32;
        self.quota = interval.map_or(0, |_| QUOTA);
    }

    /// Counts a packet that has entered the cache. Returns the deadline, if this sets one.
    #[inline]
    pub(super) fn on_cached(&mut self, cache: &Cache) -> Option<Instant> {
        if self.quota == 0 {
            return None;
        }
        // An eACK may have covered the earlier ones, which then left the cache.
        self.unlisted = u16::try_from(cache.len())
            .unwrap_or(u16::MAX)
            .min(self.unlisted.saturating_add(1));
        (self.unlisted == 1).then(|| self.deadline(cache))?
    }

    pub(super) fn deadline(&self, cache: &Cache) -> Option<Instant> {
        let first = cache.positions().end.saturating_sub(self.unlisted.into());
        Some(cache.time_from(first)? + Duration::from_micros(self.interval.into()))
    }

    /// Starts one packet early, so that a gap between two manifests is covered. `evicted` is the
    /// packet before the cache's first, if it is known.
    pub(super) fn write(&mut self, cache: &Cache, evicted: Option<u32>, out: &mut Vec<u8>) {
        self.quota = self.quota.saturating_sub(1);
        let count = usize::from(std::mem::take(&mut self.unlisted)).min(Manifest::MAX_PACKETS - 1);
        let (count, end) = (count as u64 + 1, cache.positions().end);
        let cached = cache.ids(end.saturating_sub(count)..end);
        let before = if count > cache.len() { evicted } else { None };
        Manifest::write(before.iter().chain(cached.into_iter().flatten()), out);
    }
}
