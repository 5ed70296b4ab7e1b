//! What a tunnel carries: a UDP payload with the ECN codepoint that it came with, or an IP packet.

use bytes::Bytes;

use super::ip::packet;
use super::template::Protocol;
use crate::driver::Codepoint;

/// What keeping a payload costs beyond its bytes, so that empty ones are bounded too.
const BOOKKEEPING: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Payload {
    pub bytes: Bytes,
    /// Not-ECT for an IP packet, which has the codepoint in its header.
    pub ecn: Codepoint,
}

impl Payload {
    pub fn copy(ecn: Codepoint, bytes: &[u8]) -> Self {
        let bytes = Bytes::copy_from_slice(bytes);
        Self { bytes, ecn }
    }

    /// Sets CE, and returns `false` if the payload is Not-ECT and so cannot have it.
    pub fn mark_congested(&mut self, protocol: Protocol) -> bool {
        match protocol {
            Protocol::Udp if self.ecn.is_capable() => self.ecn = Codepoint::Ce,
            Protocol::Udp => return false,
            Protocol::Ip => match packet::with_ce(&self.bytes) {
                Some(marked) => self.bytes = marked.into(),
                None => return false,
            },
        }
        true
    }
}

pub(super) fn memory_cost(payload: &[u8]) -> usize {
    payload.len() + BOOKKEEPING
}

#[cfg(test)]
impl From<&str> for Payload {
    fn from(text: &str) -> Self {
        Self::copy(Codepoint::NotEct, text.as_bytes())
    }
}
