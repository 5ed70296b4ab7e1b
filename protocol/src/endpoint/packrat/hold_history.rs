//! Tracks the cost and the failures of holding gaps, to decide whether to continue.

use std::time::{Duration, Instant};

use crate::endpoint::path::Path;

/// Holding a gap that the proxy cannot fill stalls the sender until the proxy says so, and some
/// senders skip a packet number in every window. So holding stops once such stalls add up to this
/// many whole round trips, if no near loss has been seen,
const STALLS_AT_START: f64 = 0.8;
/// The same limit, counted from the last near loss, once one has been seen.
const STALLS_AFTER_LOSS: f64 = 3.0;
/// A gap that expires unrepaired adds this penalty, and each repair takes one off. Above the
/// maximum, the proxy is dropped.
const EXPIRY_PENALTY: u32 = 4;
const MAX_PENALTY: u32 = 3 * EXPIRY_PENALTY;

#[derive(Debug)]
pub(super) struct HoldHistory {
    stalls_left: f64,
    last_unfillable: Option<Instant>,
    penalty: u32,
    last_expiry: Option<Instant>,
}

impl HoldHistory {
    pub(super) fn new() -> Self {
        Self {
            stalls_left: STALLS_AT_START,
            last_unfillable: None,
            penalty: 0,
            last_expiry: None,
        }
    }

    pub(super) fn is_worth_holding(&self) -> bool {
        self.stalls_left > 0.0
    }

    pub(super) fn is_proxy_faulty(&self) -> bool {
        self.penalty > MAX_PENALTY
    }

    pub(super) fn on_near_loss(&mut self) {
        self.stalls_left = STALLS_AFTER_LOSS;
    }

    pub(super) fn on_repaired(&mut self) {
        self.penalty = self.penalty.saturating_sub(1);
    }

    pub(super) fn on_unfillable(&mut self, now: Instant, held_since: Instant, path: &Path) {
        if starts_episode(&mut self.last_unfillable, now, path.smoothed_rtt()) {
            let stall = now
                .saturating_duration_since(held_since)
                .min(path.near_rtt());
            self.stalls_left -= stall.div_duration_f64(path.smoothed_rtt());
        }
    }

    pub(super) fn on_expired(&mut self, now: Instant, path: &Path) {
        if starts_episode(&mut self.last_expiry, now, path.proxy_timeout()) {
            self.penalty += EXPIRY_PENALTY;
        }
    }
}

/// One overflow or outage affects many gaps, so events within `length` count once.
fn starts_episode(last: &mut Option<Instant>, now: Instant, length: Duration) -> bool {
    let starts = last.is_none_or(|last| now >= last + length);
    if starts {
        *last = Some(now);
    }
    starts
}
