//! The totals that tell an endpoint how much other traffic shares its near segment.

use super::reader::Reader;
use crate::Rejected;

/// Two running totals of payload bytes, taken at the same instant. Both wrap.
///
/// In a Report they count what comes from the endpoint's side, and in the proxy's other messages
/// what goes to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    /// The flow's, with its messages and repairs.
    pub(crate) own: u32,
    /// All else on the proxy's interface.
    pub(crate) others: u32,
}

impl Usage {
    /// Set in the header's kind when the totals follow the header.
    pub(super) const FLAG: u8 = 0x80;

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Rejected> {
        Ok(Self {
            own: reader.u32()?,
            others: reader.u32()?,
        })
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        out.extend(self.own.to_be_bytes());
        out.extend(self.others.to_be_bytes());
    }

    /// Moves on to `newer` and returns the increments, unless its message was overtaken.
    pub(crate) fn advance_to(&mut self, newer: Self) -> Option<Self> {
        let added = Self {
            own: newer.own.wrapping_sub(self.own),
            others: newer.others.wrapping_sub(self.others),
        };
        if added.own.cast_signed() < 0 || added.others.cast_signed() < 0 {
            return None;
        }
        *self = newer;
        Some(added)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_wrap_and_overtaken_ones_are_ignored() {
        let usage = |own, others| Usage { own, others };
        let mut told = usage(u32::MAX - 9, 50);
        assert_eq!(told.advance_to(usage(20, 50)), Some(usage(30, 0)));
        assert_eq!(told.advance_to(usage(u32::MAX, 50)), None);
        assert_eq!(told.advance_to(usage(20, 40)), None);
        assert_eq!(told.advance_to(usage(25, 57)), Some(usage(5, 7)));
    }
}
