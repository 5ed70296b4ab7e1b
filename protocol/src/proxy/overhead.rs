//! The operator's cap on the bytes that repair symbols add to a link.

use sidekick_units::Share;

use crate::wire::CodeRate;

/// The IPv4 and UDP headers, which a metered link charges for too.
const HEADERS: usize = 28;
/// A full-sized symbol, with its headers and its Listings, is up to this much larger than a packet.
const SYMBOL_GROWTH: f64 = 1.2;
/// The bucket's capacity in bytes, which allows for the symbols at the end of a flight.
const BUCKET_CAPACITY: f32 = 16_384.0;

/// The most bytes of repair symbols that a proxy sends for each byte that it forwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RepairOverhead {
    per_mille: u16,
}

/// A token bucket of bytes, which forwarded packets fill.
#[derive(Debug, Default)]
pub(super) struct SymbolBudget(f32);

impl RepairOverhead {
    /// No symbols: every repair is a retransmission.
    pub const NONE: Self = Self { per_mille: 0 };
    /// The default, which is enough for a link that loses a fifth of its packets.
    pub const MAX: Self = Self { per_mille: 500 };

    /// Rounds to a tenth of a percent. Returns `None` unless `share` is from 0 to 50%.
    pub fn new(share: Share) -> Option<Self> {
        let per_mille = (share.as_percent() * 10.0).round() as u16;
        (Share(0.0)..=Self::MAX.share())
            .contains(&share)
            .then_some(Self { per_mille })
    }

    /// The cap, as a share of the bytes forwarded.
    pub fn share(self) -> Share {
        Share::percent(f64::from(self.per_mille) / 10.0)
    }

    /// The rate at which evenly spread symbols stay under the cap.
    pub(super) fn max_rate(self) -> CodeRate {
        CodeRate::from_share(Share(self.share().0 / SYMBOL_GROWTH))
    }
}

impl Default for RepairOverhead {
    fn default() -> Self {
        Self::MAX
    }
}

impl SymbolBudget {
    #[inline]
    pub(super) fn earn(&mut self, forwarded: usize, cap: RepairOverhead) {
        let earned = (forwarded + HEADERS) as f32 * f32::from(cap.per_mille) / 1000.0;
        self.0 = (self.0 + earned).min(BUCKET_CAPACITY);
    }

    pub(super) fn allows_symbol(&self) -> bool {
        self.0 > 0.0
    }

    /// The balance may go negative by one symbol, whose size is known only once it is made.
    pub(super) fn spend(&mut self, message: usize) {
        self.0 -= (message + HEADERS) as f32;
    }
}
