//! The operator's cap on the bytes that repair symbols add to a link.

use crate::wire::CodeRate;

/// The IPv4 and UDP headers, which a metered link charges for too.
const HEADERS: usize = 28;
/// A full-sized symbol, with its headers and its Listings, is up to this much larger than a packet.
const SYMBOL_GROWTH: f64 = 1.2;
/// Bytes that may be saved up, for the symbols that close a flight.
const MAX_SAVED: f32 = 16_384.0;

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

    /// Rounds to a tenth of a percent. Returns `None` unless `percent` is from 0 to 50.
    pub fn from_percent(percent: f64) -> Option<Self> {
        (0.0..=Self::MAX.percent())
            .contains(&percent)
            .then(|| Self {
                per_mille: (percent * 10.0).round() as u16,
            })
    }

    /// The cap, in percent.
    pub fn percent(self) -> f64 {
        f64::from(self.per_mille) / 10.0
    }

    /// The rate at which evenly spread symbols stay under the cap.
    pub(super) fn most_rate(self) -> CodeRate {
        CodeRate::from_share(self.percent() / 100.0 / SYMBOL_GROWTH)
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
        self.0 = (self.0 + earned).min(MAX_SAVED);
    }

    pub(super) fn allows_symbol(&self) -> bool {
        self.0 > 0.0
    }

    /// It may go into debt by one symbol, whose size is known only once it is made.
    pub(super) fn spend(&mut self, message: usize) {
        self.0 -= (message + HEADERS) as f32;
    }
}
