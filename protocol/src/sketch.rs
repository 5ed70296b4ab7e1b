//! The sketch in an eACK, of either kind (Packrat, section 5.2).

use sidekick_quack::{Difference, PowerSums, Riblt};

use crate::{EackKind, Rejected};

/// What both sides keep of a rateless IBLT; the paper's size for downloads.
const RIBLT_SYMBOLS: usize = 160;
/// Fewer than that, since every sum costs a multiplication for each packet.
const POWER_SUMS: usize = 64;
/// The symbols of a multicast receiver, which are enough for 12 changes between two eACKs.
pub(crate) const MEMBER_SYMBOLS: usize = 28;

#[derive(Clone, Debug)]
pub(crate) enum Sketch {
    Riblt(Riblt),
    PowerSums(PowerSums),
}

macro_rules! either {
    ($sketch:expr, $inner:ident => $body:expr) => {
        match $sketch {
            Sketch::Riblt($inner) => $body,
            Sketch::PowerSums($inner) => $body,
        }
    };
}

impl Sketch {
    pub(crate) fn new(kind: EackKind) -> Self {
        match kind {
            EackKind::Riblt => Self::Riblt(Riblt::new(RIBLT_SYMBOLS)),
            EackKind::PowerSums => Self::PowerSums(PowerSums::new(POWER_SUMS)),
        }
    }

    /// The IBLT of a sketch that was made as one.
    pub(crate) fn as_riblt(&mut self) -> &mut Riblt {
        match self {
            Self::Riblt(riblt) => riblt,
            Self::PowerSums(_) => unreachable!("a sketch never changes its kind"),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        match self {
            Self::Riblt(_) => RIBLT_SYMBOLS,
            Self::PowerSums(_) => POWER_SUMS,
        }
    }

    /// How long a prefix to send for so many differences.
    pub(crate) fn symbols_for(&self, differences: usize) -> usize {
        let wanted = match self {
            Self::Riblt(_) => Riblt::symbols_for(differences),
            Self::PowerSums(_) => differences.saturating_add(1),
        };
        wanted.min(self.capacity())
    }

    pub(crate) fn insert(&mut self, id: u32) {
        either!(self, sketch => sketch.insert(id));
    }

    pub(crate) fn insert_batch(&mut self, ids: &[u32]) {
        either!(self, sketch => sketch.insert_batch(ids));
    }

    pub(crate) fn remove(&mut self, id: u32) {
        either!(self, sketch => sketch.remove(id));
    }

    pub(crate) fn clear(&mut self) {
        either!(self, sketch => sketch.clear());
    }

    pub(crate) fn write(&self, symbols: usize, out: &mut Vec<u8>) {
        either!(self, sketch => sketch.write(symbols, out));
    }
}

/// Working memory for comparing a sketch with an eACK's, shared by all sessions.
#[derive(Debug)]
pub(crate) struct Decoder {
    riblt: Riblt,
    power_sums: PowerSums,
    pub(crate) difference: Difference,
}

impl Decoder {
    pub(crate) fn new() -> Self {
        Self {
            riblt: Riblt::new(RIBLT_SYMBOLS),
            power_sums: PowerSums::new(POWER_SUMS),
            difference: Difference::default(),
        }
    }

    /// Leaves the result in `difference`, or returns false if `theirs` has too few symbols.
    /// Only power sums ask for `candidates`.
    pub(crate) fn reconcile<'a>(
        &mut self,
        ours: &Sketch,
        theirs: &[u8],
        candidates: impl FnOnce() -> &'a [u32],
    ) -> Result<bool, Rejected> {
        let malformed = |_| Rejected::BadField;
        let outcome = match ours {
            Sketch::Riblt(ours) => {
                self.riblt.read_from(theirs).map_err(malformed)?;
                ours.reconcile(&self.riblt, &mut self.difference)
            }
            Sketch::PowerSums(ours) => {
                self.power_sums.read_from(theirs).map_err(malformed)?;
                ours.reconcile(&self.power_sums, candidates(), &mut self.difference)
            }
        };
        Ok(outcome.is_ok())
    }
}
