//! Which of two compared sketches an entry belongs to.

use super::header::Header;
use super::mapping::{Entry, UNIT};

/// Which sketch holds an entry that the other lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Ours,
    Theirs,
}

impl Side {
    /// What an entry's value counts for in a table of ours less theirs. It is its own inverse.
    #[inline]
    pub fn signed(self, value: u64) -> u64 {
        match self {
            Self::Ours => value,
            Self::Theirs => value.wrapping_neg(),
        }
    }

    /// What is left of `header` once `entry` is accounted for.
    #[inline]
    pub fn settle(self, header: Header, entry: Entry) -> Header {
        match self {
            Self::Ours => header.minus(Header::of(entry)),
            Self::Theirs => header.plus(Header::of(entry)),
        }
    }

    pub fn opposite(self) -> Self {
        match self {
            Self::Ours => Self::Theirs,
            Self::Theirs => Self::Ours,
        }
    }
}

/// The entry of a cell that seems to be pure, which means that it holds exactly one.
#[inline]
pub fn pure_entry(cell: u64) -> Option<(Entry, Side)> {
    if cell & UNIT == 0 {
        return None;
    }
    let side = if cell & (2 * UNIT) == 0 {
        Side::Ours
    } else {
        Side::Theirs
    };
    Some((Entry::from_value(side.signed(cell))?, side))
}
