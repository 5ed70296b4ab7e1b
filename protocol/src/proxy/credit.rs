//! Bounds what an endpoint can make the proxy add to its link.

/// A repair costs the credit that this many forwarded packets earn.
const PACKETS_PER_REPAIR: u32 = 2;
/// Repairs that credit can be saved up for, which is an outage of 100 ms at 100 Mbit/s.
const MAX_SAVED_REPAIRS: u32 = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct Credit(u32);

impl Credit {
    pub(super) const fn for_repairs(repairs: u32) -> Self {
        Self(repairs * PACKETS_PER_REPAIR)
    }

    #[inline]
    pub(super) fn earn(&mut self, packets: u64) {
        let most = MAX_SAVED_REPAIRS * PACKETS_PER_REPAIR;
        self.0 = packets.saturating_add(self.0.into()).min(most.into()) as u32;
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
