//! Retry tokens, for address validation (RFC 9000, section 8.1.2).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::connection::id::random;
use crate::connection::transport::IDLE_TIMEOUT;

/// A client repeats its Initial packet for as long as it waits for the handshake.
const LIFETIME: Duration = IDLE_TIMEOUT;

/// Half of an HMAC-SHA-256.
const TAG_LEN: usize = 16;

/// A token is a tag, the second of its issue, and the connection ID that the client first chose.
pub(super) struct RetryTokens {
    key: [u8; 32],
    epoch: Option<Instant>,
}

impl RetryTokens {
    pub fn new() -> Self {
        Self {
            key: random(),
            epoch: None,
        }
    }

    /// A token that is valid from `peer`, in packets addressed to `retry_scid`.
    pub fn issue(
        &mut self,
        now: Instant,
        peer: SocketAddr,
        original_dcid: &[u8],
        retry_scid: &[u8],
    ) -> Vec<u8> {
        let issued = (now - *self.epoch.get_or_insert(now)).as_secs();
        let claim = [&issued.to_be_bytes(), original_dcid].concat();
        [&self.tag(peer, retry_scid, &claim)[..], &claim].concat()
    }

    /// The Original Destination Connection ID, if the token is ours and fresh.
    pub fn check<'a>(
        &self,
        now: Instant,
        peer: SocketAddr,
        id: &[u8],
        token: &'a [u8],
    ) -> Option<&'a [u8]> {
        let (tag, claim) = token.split_first_chunk::<TAG_LEN>()?;
        let (issued, original_dcid) = claim.split_first_chunk()?;
        let issued = Duration::from_secs(u64::from_be_bytes(*issued));
        let age = (now - self.epoch?).checked_sub(issued)?;
        (age <= LIFETIME && boring::memcmp::eq(tag, &self.tag(peer, id, claim)))
            .then_some(original_dcid)
    }

    fn tag(&self, peer: SocketAddr, id: &[u8], claim: &[u8]) -> [u8; TAG_LEN] {
        let context = format!("{peer} {} ", id.len());
        let tag = boring::hash::hmac_sha256(&self.key, &[context.as_bytes(), id, claim].concat());
        let tag = tag.expect("HMAC takes any key and message");
        std::array::from_fn(|index| tag[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_works_only_as_issued() {
        let (now, peer) = (Instant::now(), "192.0.2.1:1".parse().unwrap());
        let mut tokens = RetryTokens::new();
        let token = tokens.issue(now, peer, b"first", b"next");
        assert_eq!(
            tokens.check(now + LIFETIME, peer, b"next", &token),
            Some(&b"first"[..])
        );

        assert_eq!(
            tokens.check(now + 2 * LIFETIME, peer, b"next", &token),
            None
        );
        assert_eq!(
            tokens.check(now, "192.0.2.1:2".parse().unwrap(), b"next", &token),
            None
        );
        assert_eq!(tokens.check(now, peer, b"else", &token), None);
        for index in 0..token.len() {
            let mut changed = token.clone();
            changed[index] ^= 1;
            assert_eq!(tokens.check(now, peer, b"next", &changed), None);
            assert_eq!(tokens.check(now, peer, b"next", &token[..index]), None);
        }
    }
}
