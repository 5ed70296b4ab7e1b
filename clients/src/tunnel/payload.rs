//! A UDP payload in a tunnel, with the ECN codepoint of the packet that it came in.

use bytes::Bytes;

use crate::driver::Codepoint;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Payload {
    pub bytes: Bytes,
    pub ecn: Codepoint,
}

impl Payload {
    pub fn copy(ecn: Codepoint, bytes: &[u8]) -> Self {
        let bytes = Bytes::copy_from_slice(bytes);
        Self { bytes, ecn }
    }

    /// Passes on a CE mark of the outer packet (RFC 6040, section 4.2). A Not-ECT payload is not
    /// dropped as it would be there, because the outer connection's controller answers the mark.
    pub fn mark_congested(&mut self) {
        if self.ecn.is_capable() {
            self.ecn = Codepoint::Ce;
        }
    }
}

#[cfg(test)]
impl From<&str> for Payload {
    fn from(text: &str) -> Self {
        Self::copy(Codepoint::NotEct, text.as_bytes())
    }
}
