//! Token buckets that limit how fast endpoints can make the gateway work.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use sidekick_protocol::Rejected;

const SECOND: Duration = Duration::from_secs(1);
/// Addresses without a session have no state, so they share this many buckets by a keyed hash.
const BUCKETS: usize = 512;
/// One address may have this fraction of all handshakes.
const ADDRESS_SHARE: u32 = 8;

/// Stored as the time at which it will be full again.
#[derive(Clone, Copy, Debug)]
pub(super) struct TokenBucket(Instant);

/// How fast a [`TokenBucket`] fills, and the time that it takes to fill.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refill {
    per_token: Duration,
    burst: Duration,
}

/// A rate for all addresses together, of which none can take more than its share.
#[derive(Debug)]
pub(super) struct RateLimiter {
    all: (TokenBucket, Refill),
    by_address: (Box<[TokenBucket]>, Refill),
    hasher: RandomState,
}

impl Refill {
    pub(super) fn new(per_second: u32, burst: Duration) -> Self {
        let per_token = SECOND / per_second.max(1);
        Self { per_token, burst }
    }
}

impl TokenBucket {
    pub(super) fn full(now: Instant) -> Self {
        Self(now)
    }

    pub(super) fn check(self, now: Instant, refill: Refill) -> Result<(), Rejected> {
        if self.0 >= now + refill.burst {
            return Err(Rejected::Throttled);
        }
        Ok(())
    }

    /// The balance may become negative, since the cost of a request is known only afterwards.
    pub(super) fn spend(&mut self, now: Instant, refill: Refill, count: u32) {
        self.0 = self.0.max(now) + refill.per_token * count;
    }
}

impl RateLimiter {
    pub(super) fn new(now: Instant, per_second: u32) -> Self {
        let buckets = vec![TokenBucket::full(now); BUCKETS].into();
        Self {
            all: (TokenBucket::full(now), Refill::new(per_second, SECOND)),
            by_address: (buckets, Refill::new(per_second / ADDRESS_SHARE, SECOND)),
            hasher: RandomState::default(),
        }
    }

    pub(super) fn take(&mut self, now: Instant, address: IpAddr) -> Result<(), Rejected> {
        let ((all, whole), (buckets, share)) = (&mut self.all, &mut self.by_address);
        let own = &mut buckets[self.hasher.hash_one(address) as usize % BUCKETS];
        all.check(now, *whole).and(own.check(now, *share))?;
        all.spend(now, *whole, 1);
        own.spend(now, *share, 1);
        Ok(())
    }
}
