//! An upper estimate of a request's processing cost, by which the caller limits the request rate.

/// Counted in comparisons of one cached identifier, of which a core does about ten a nanosecond.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RequestCost(u64);

/// Checking a tag, decoding a few differences and sending the answer.
const ORDINARY_REQUEST: u64 = 1 << 15;
/// A decode fails only after it has tried every method.
const FAILED_DECODE: u64 = 8 * ORDINARY_REQUEST;
/// Adding an identifier to a sketch, or testing it against power sums.
const SKETCHING: u64 = 100;
/// Copying a packet from the cache and handing it on.
const SENDING: u64 = ORDINARY_REQUEST / 8;

impl RequestCost {
    pub(super) fn search(&mut self, times: usize, packets: u64) {
        self.0 += times as u64 * packets;
    }

    pub(super) fn sketch(&mut self, packets: u64) {
        self.0 += SKETCHING * packets;
    }

    pub(super) fn send(&mut self, packets: u64) {
        self.0 += SENDING * packets;
    }

    pub(super) fn fail_to_decode(&mut self) {
        self.0 += FAILED_DECODE;
    }

    pub(super) fn in_requests(self) -> u32 {
        (1 + self.0 / ORDINARY_REQUEST)
            .try_into()
            .unwrap_or(u32::MAX)
    }
}
