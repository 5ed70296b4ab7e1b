//! Which kind of Packrat a session has.

use std::time::Instant;

use super::cache_budget::Reservation;
use super::member::{GroupState, Member};
use super::repairer::Repairer;
use super::scoreboard::{EackContext, Scoreboard};
use super::{RepairOverhead, Scratch};
use crate::wire::{Open, Outcome};
use crate::{Ecn, Rejected};

/// Boxed, so that a group's many sessions do not each have room for a cache.
#[derive(Debug)]
pub(super) enum Packrat {
    Off,
    Own(Box<Repairer>),
    Member(Box<Member>),
}

impl Packrat {
    pub(super) fn new(
        now: Instant,
        open: &Open,
        reservation: Reservation,
        cap: RepairOverhead,
    ) -> Self {
        match (open.services.packrat, open.group) {
            (false, _) => Self::Off,
            (true, None) => Self::Own(Box::new(Repairer::new(now, open, reservation, cap))),
            (true, Some(_)) => Self::Member(Box::new(Member::new())),
        }
    }

    /// Sends the repairs, and returns the outcome and their number. The answers to the eACK's
    /// queries are left in `scratch`.
    pub(super) fn on_eack(
        &mut self,
        context: EackContext<'_>,
        group: Option<GroupState<'_>>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(Outcome, u8), Rejected> {
        scratch.answers.clear();
        match (self, group) {
            (Self::Own(repairer), None) => repairer.on_eack(context, scratch, send),
            (Self::Member(member), Some(group)) => member.on_eack(context, group, scratch, send),
            _ => Err(Rejected::Unexpected),
        }
    }

    /// The cache and what works on it, unless a group shares them.
    #[inline]
    pub(super) fn own(&self) -> Option<&Repairer> {
        match self {
            Self::Own(repairer) => Some(repairer),
            Self::Off | Self::Member(_) => None,
        }
    }

    pub(super) fn scoreboard(&self) -> Option<&Scoreboard> {
        match self {
            Self::Off => None,
            Self::Own(repairer) => Some(&repairer.scoreboard),
            Self::Member(member) => Some(&member.scoreboard),
        }
    }

    /// Cached packets are left out.
    pub(super) fn heap_bytes(&self) -> usize {
        let boxed = match self {
            Self::Off => 0,
            Self::Own(repairer) => size_of::<Repairer>() + repairer.heap_bytes(),
            Self::Member(_) => size_of::<Member>(),
        };
        boxed + self.scoreboard().map_or(0, Scoreboard::heap_bytes)
    }
}
