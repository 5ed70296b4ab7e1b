//! A token bucket, counted in bytes, that drops what exceeds its rate and delays nothing.

use std::time::Instant;

use sidekick_units::{Bandwidth, Bytes};

#[derive(Debug)]
pub(super) struct Policer {
    rate: Bandwidth,
    bucket: Bytes,
    tokens: f64,
    filled_at: Option<Instant>,
}

impl Policer {
    /// The bucket starts full.
    pub(super) fn new(rate: Bandwidth, bucket: Bytes) -> Self {
        Self {
            rate,
            bucket,
            tokens: bucket.0 as f64,
            filled_at: None,
        }
    }

    /// Takes the packet's tokens, if the bucket has them all.
    pub(super) fn conforms(&mut self, now: Instant, size: Bytes) -> bool {
        let idle = now.saturating_duration_since(self.filled_at.replace(now).unwrap_or(now));
        let earned = self.rate.bytes_per_second() * idle.as_secs_f64();
        self.tokens = (self.tokens + earned).min(self.bucket.0 as f64);
        let conforms = self.tokens >= size.0 as f64;
        if conforms {
            self.tokens -= size.0 as f64;
        }
        conforms
    }
}
