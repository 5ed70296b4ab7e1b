//! Messages written from `docs/wire-format.md`, by a party that may put anything behind its tag.

use ring::{hkdf, hmac};
use sidekick_protocol::MAGIC;

pub const HEADER_LEN: usize = 14;
pub const CONTROL: u8 = 5;
pub const EACK: u8 = 7;
/// Both services, the rateless IBLT, and the last bytes as the identifier.
pub const USUAL_TERMS: &[u8] = &[3, 0, 0];

/// X25519's base point. With it as our public key, the secret is the other side's public key, so
/// a handshake costs us nothing.
pub const PUBLIC_KEY: [u8; 32] = {
    let mut key = [0; 32];
    key[0] = 9;
    key
};

/// One side of a session.
#[derive(Clone)]
pub struct Signer {
    session: u32,
    sequence: u32,
    key: hmac::Key,
}

pub fn message(kind: u8, epoch: u8, session: u32, sequence: u32, body: &[u8]) -> Vec<u8> {
    let (session, sequence) = (session.to_be_bytes(), sequence.to_be_bytes());
    [&MAGIC[..], &[1, kind, epoch], &session, &sequence, body].concat()
}

pub fn discover() -> Vec<u8> {
    message(1, 0, 0, 1, &[&PUBLIC_KEY[..], &[0; 16]].concat())
}

/// `options` are the services, the sketch and the identifier rule.
pub fn open(offer: &[u8], options: &[u8]) -> Vec<u8> {
    let cookie = &offer[HEADER_LEN + 8..][..16];
    message(
        3,
        0,
        0,
        2,
        &[&PUBLIC_KEY, cookie, options, &[0; 18]].concat(),
    )
}

/// The body of a Control with the largest quota. `interval` is in units of 64 µs.
pub fn control(sums: u8, packets: u8, interval: u16) -> Vec<u8> {
    [
        &[sums, sums, packets][..],
        &interval.to_be_bytes(),
        &[0xff; 2],
    ]
    .concat()
}

impl Signer {
    pub fn new(session: u32, their_key: &[u8]) -> Self {
        let mut both = [&PUBLIC_KEY[..], their_key];
        both.sort_unstable();
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"sidekick 1").extract(their_key);
        let key = secret.expand(&both, hmac::HMAC_SHA256);
        Self {
            session,
            sequence: 2,
            key: key.expect("one block is not too long").into(),
        }
    }

    pub fn from_accept(accept: &[u8]) -> Self {
        let session = u32::from_be_bytes(std::array::from_fn(|index| accept[6 + index]));
        Self::new(session, &accept[HEADER_LEN + 8..][..32])
    }

    pub fn sign(&mut self, kind: u8, epoch: u8, body: &[u8]) -> Vec<u8> {
        self.sequence += 1;
        self.seal(message(kind, epoch, self.session, self.sequence, body))
    }

    pub fn seal(&self, mut message: Vec<u8>) -> Vec<u8> {
        message.extend(&hmac::sign(&self.key, &message).as_ref()[..8]);
        message
    }
}
