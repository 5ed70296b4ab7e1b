//! Address validation tokens, for Retry packets and NEW_TOKEN frames (RFC 9000, section 8.1).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::connection::id::random;
use crate::connection::transport::HANDSHAKE_TIMEOUT;

/// A client repeats its Initial packet for as long as it waits for the handshake.
const LIFETIME: Duration = HANDSHAKE_TIMEOUT;

/// A NEW_TOKEN token serves the next connection of a run. A longer life would let a host that has
/// left an address go on speaking for it.
const NEW_TOKEN_LIFETIME: Duration = Duration::from_secs(600);

/// Half of an HMAC-SHA-256.
const TAG_LEN: usize = 16;

/// A token is a tag, the second of its issue, and the connection ID that the client first chose or,
/// for NEW_TOKEN, random bytes. The tag also covers a scope, which keeps the two kinds apart.
pub(super) struct AddressTokens {
    key: [u8; 32],
    epoch: Option<Instant>,
}

impl AddressTokens {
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
        self.seal(now, &retry_scope(peer, retry_scid), original_dcid)
    }

    /// A token that is valid from any port of `host`, for a later connection.
    pub fn issue_for_later(&mut self, now: Instant, host: IpAddr) -> Vec<u8> {
        self.seal(now, &later_scope(host), &random::<8>())
    }

    /// Whether `issue_for_later` gave `host` this token, not long ago.
    pub fn knows(&self, now: Instant, host: IpAddr, token: &[u8]) -> bool {
        let opened = self.open(now, &later_scope(host), NEW_TOKEN_LIFETIME, token);
        opened.is_some()
    }

    /// The Original Destination Connection ID, if the token is ours and fresh.
    pub fn check<'a>(
        &self,
        now: Instant,
        peer: SocketAddr,
        id: &[u8],
        token: &'a [u8],
    ) -> Option<&'a [u8]> {
        self.open(now, &retry_scope(peer, id), LIFETIME, token)
    }

    fn seal(&mut self, now: Instant, scope: &str, contents: &[u8]) -> Vec<u8> {
        let issued = (now - *self.epoch.get_or_insert(now)).as_secs();
        let claim = [&issued.to_be_bytes(), contents].concat();
        [&self.tag(scope, &claim)[..], &claim].concat()
    }

    fn open<'a>(
        &self,
        now: Instant,
        scope: &str,
        lifetime: Duration,
        token: &'a [u8],
    ) -> Option<&'a [u8]> {
        let (tag, claim) = token.split_first_chunk::<TAG_LEN>()?;
        let (issued, contents) = claim.split_first_chunk()?;
        let issued = Duration::from_secs(u64::from_be_bytes(*issued));
        let age = (now - self.epoch?).checked_sub(issued)?;
        (age <= lifetime && boring::memcmp::eq(tag, &self.tag(scope, claim))).then_some(contents)
    }

    fn tag(&self, scope: &str, claim: &[u8]) -> [u8; TAG_LEN] {
        let tag = boring::hash::hmac_sha256(&self.key, &[scope.as_bytes(), claim].concat());
        let tag = tag.expect("HMAC takes any key and message");
        std::array::from_fn(|index| tag[index])
    }
}

fn retry_scope(peer: SocketAddr, id: &[u8]) -> String {
    format!("retry {peer} {id:?} ")
}

fn later_scope(host: IpAddr) -> String {
    format!("later {host} ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_works_only_as_issued() {
        let (now, peer) = (Instant::now(), "192.0.2.1:1".parse().unwrap());
        let mut tokens = AddressTokens::new();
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

    #[test]
    fn a_token_for_later_works_from_its_host_and_is_no_retry_token() {
        let (now, peer): (_, SocketAddr) = (Instant::now(), "192.0.2.1:1".parse().unwrap());
        let mut tokens = AddressTokens::new();
        let token = tokens.issue_for_later(now, peer.ip());
        assert!(tokens.knows(now + NEW_TOKEN_LIFETIME, peer.ip(), &token));
        assert!(!tokens.knows(now + 2 * NEW_TOKEN_LIFETIME, peer.ip(), &token));
        assert!(!tokens.knows(now, "192.0.2.2".parse().unwrap(), &token));
        assert_eq!(tokens.check(now, peer, b"", &token), None);
        assert_ne!(token, tokens.issue_for_later(now, peer.ip()));
    }
}
