//! Bounds what an endpoint can make the proxy add to its link.

/// A repair costs the credit that this many forwarded packets earn.
const PACKETS_PER_REPAIR: u32 = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Credit(u32);

impl Credit {
    /// What can be saved up, which is enough for the longest gap that is held.
    pub(super) const MOST: Self = Self::for_repairs(256);
    /// Coded repair also makes up for an outage, here of 100 ms at 100 Mbit/s.
    pub(super) const MOST_WHEN_CODED: Self = Self::for_repairs(1024);

    pub(super) const fn for_repairs(repairs: u32) -> Self {
        Self(repairs * PACKETS_PER_REPAIR)
    }

    #[inline]
    pub(super) fn earn(&mut self, packets: u64, most: Self) {
        self.0 = packets.saturating_add(self.0.into()).min(most.0.into()) as u32;
    }

    /// Runs `repair` if it can be paid for, and pays if it succeeds.
    pub(super) fn spend_on(&mut self, repair: impl FnOnce() -> bool) -> bool {
        let done = self.0 >= PACKETS_PER_REPAIR && repair();
        if done {
            self.0 -= PACKETS_PER_REPAIR;
        }
        done
    }
}
