//! Recognises a sender's path MTU probe (RFC 8899) by its size alone.
//!
//! A probe that is too large for the near link is lost however often it is repeated. Its gap would be
//! held until it expired, and the endpoint would come to distrust the proxy. Nobody needs its contents.

use super::cache::Cache;
use crate::wire::MAX_MESSAGE_SIZE;

/// The packets after it that are compared, at least and at most.
const MIN_FOLLOWERS: u64 = 2;
const MAX_FOLLOWERS: u64 = 4;
/// Full packets differ by no more than this, as the lengths of their fields vary.
const SLACK: usize = 8;

/// Whether the packet at `position` is larger than the full packets of one size that follow it.
pub(super) fn is_mtu_probe(cache: &Cache, position: u64) -> bool {
    let len = |position| {
        cache
            .packet(position)
            .map(<[u8]>::len)
            .iter()
            .sum::<usize>()
    };
    let first = position + 1;
    let mut followers = first..cache.positions().end.min(first + MAX_FOLLOWERS);
    let usual = len(first);
    followers.end >= first + MIN_FOLLOWERS
        && usual + SLACK >= MAX_MESSAGE_SIZE
        && len(position) > usual + SLACK
        && followers.all(|follower| len(follower).abs_diff(usual) <= SLACK)
}
