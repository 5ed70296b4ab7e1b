//! Stateless resets (RFC 9000, section 10.3), with tokens that a restarted server can make again.

use std::net::SocketAddr;

use crate::connection::Identity;
use crate::connection::id::random;

const TOKEN_LEN: usize = 16;

/// The shortest that passes for a short-header packet.
const MIN_LEN: usize = 5 + TOKEN_LEN;

/// With this length, it passes for a packet with the longest connection ID.
const MAX_LEN: usize = 43;

/// The header form and fixed bits, and their value in a short header.
const FORM_MASK: u8 = 0xc0;
const SHORT_HEADER: u8 = 0x40;

/// Values that stay the same on one machine, the longer-lived first.
const MACHINE_IDS: [&str; 2] = ["/etc/machine-id", "/proc/sys/kernel/random/boot_id"];

/// The key comes from the server's private key. A self-signed server has a new one at each start, so
/// it uses the machine's ID. Local users can read that, but such a server proves nothing anyway.
pub(super) struct ResetTokens {
    identity: Identity,
    machine: Vec<u8>,
}

impl ResetTokens {
    pub fn new(identity: &Identity) -> Self {
        let mut ids = MACHINE_IDS.iter().flat_map(std::fs::read);
        let machine = ids.find(|id| id.len() >= TOKEN_LEN);
        Self {
            identity: identity.clone(),
            machine: machine.unwrap_or_else(|| random::<32>().into()),
        }
    }

    /// It depends on the local address, or another server with the same certificate would give it to
    /// anyone who asked (RFC 9000, section 21.11).
    pub fn token(&self, local: SocketAddr, id: &[u8]) -> [u8; TOKEN_LEN] {
        let secret = self.identity.secret();
        let key = secret.as_ref().map_or(&self.machine[..], |key| key);
        let context = format!("stateless reset {local} ");
        let tag = boring::hash::hmac_sha256(key, &[context.as_bytes(), id].concat());
        let tag = tag.expect("HMAC takes any key and message");
        std::array::from_fn(|index| tag[index])
    }

    /// The answer to a datagram of `len` bytes. It is shorter, so that two servers cannot keep
    /// answering each other and nothing is amplified.
    pub fn packet(&self, local: SocketAddr, id: &[u8], len: usize) -> Option<Vec<u8>> {
        if len <= MIN_LEN {
            return None;
        }
        let mut noise = random::<MAX_LEN>();
        noise[0] = noise[0] & !FORM_MASK | SHORT_HEADER;
        let noise = &noise[..MAX_LEN.min(len - 1) - TOKEN_LEN];
        Some([noise, &self.token(local, id)].concat())
    }
}
