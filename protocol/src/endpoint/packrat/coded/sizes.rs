//! Keeps coded repair from hiding the path MTU.
//!
//! Symbols travel in small parts, so they can restore a datagram that is too large for the path. Its
//! acknowledgment would tell the sender that the size works, and every packet would then need repair.

use std::time::{Duration, Instant};

use crate::wire::MAX_MESSAGE_SIZE;

/// A size no longer passes once this many datagrams of it were restored, over at least this long,
/// and none arrived. One burst of loss is over sooner.
const MAX_RESTORED: u32 = 8;
const MAX_DOUBT: Duration = Duration::from_millis(250);

/// The sizes of datagrams that arrive by themselves.
#[derive(Debug, Default)]
pub(super) struct Sizes {
    largest: usize,
    /// The largest since one of that size last came.
    largest_since: usize,
    /// The larger ones restored since then, and when the first went missing.
    restored: Option<(u32, Instant)>,
}

impl Sizes {
    pub(super) fn on_arrival(&mut self, len: usize) {
        if len >= self.largest {
            *self = Self {
                largest: len,
                ..Self::default()
            };
        } else {
            self.largest_since = self.largest_since.max(len);
        }
    }

    /// Whether to use a restored datagram that went missing at `since`.
    pub(super) fn admits(&mut self, len: usize, since: Instant) -> bool {
        if len <= self.largest_since.max(MAX_MESSAGE_SIZE) {
            return true;
        }
        if len <= self.largest {
            let (count, first) = self.restored.get_or_insert((0, since));
            *count = count.saturating_add(1);
            if *count > MAX_RESTORED && since >= *first + MAX_DOUBT {
                (self.largest, self.restored) = (self.largest_since, None);
            }
        }
        len <= self.largest
    }
}
