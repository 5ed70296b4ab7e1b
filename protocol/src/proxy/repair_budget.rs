//! Limits amplification: an endpoint can make the proxy resend half as many packets as it forwards.

/// Each forwarded packet adds one token to the bucket, and a repair takes this many.
const PACKETS_PER_REPAIR: u32 = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct RepairBudget(u32);

impl RepairBudget {
    /// The bucket's capacity, which is enough for the longest gap that is held.
    pub(super) const MAX: Self = Self::for_repairs(256);
    /// Coded repair also makes up for an outage, here of 100 ms at 100 Mbit/s.
    pub(super) const MAX_WHEN_CODED: Self = Self::for_repairs(1024);

    pub(super) const fn for_repairs(repairs: u32) -> Self {
        Self(repairs * PACKETS_PER_REPAIR)
    }

    #[inline]
    pub(super) fn earn(&mut self, packets: u64, max: Self) {
        self.0 = packets.saturating_add(self.0.into()).min(max.0.into()) as u32;
    }

    /// Runs `repair` if there are enough tokens, and takes them if it succeeds.
    pub(super) fn spend_on(&mut self, repair: impl FnOnce() -> bool) -> bool {
        let done = self.0 >= PACKETS_PER_REPAIR && repair();
        if done {
            self.0 -= PACKETS_PER_REPAIR;
        }
        done
    }
}
