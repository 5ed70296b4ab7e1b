//! The session key: agreed by X25519, so that a neighbour who overhears the handshake learns
//! nothing, and used for a truncated HMAC-SHA256 on every later message.

use ring::rand::SystemRandom;
use ring::{agreement, hkdf, hmac};
use subtle::ConstantTimeEq;

use crate::Rejected;
use crate::wire::{PublicKey, TAG_SIZE};

/// One side's half of a key agreement.
#[derive(Debug)]
pub(crate) struct KeyShare {
    private: agreement::EphemeralPrivateKey,
    pub(crate) public: PublicKey,
}

/// Both directions share it: no kind of message travels both ways, and the tag covers the kind.
#[derive(Debug)]
pub(crate) struct SessionKey(hmac::Key);

impl KeyShare {
    /// Fails only if the system has no randomness to give.
    pub(crate) fn generate() -> Option<Self> {
        let random = SystemRandom::new();
        let private = agreement::EphemeralPrivateKey::generate(&agreement::X25519, &random).ok()?;
        let public = private.compute_public_key().ok()?;
        let public = public.as_ref().try_into().ok()?;
        Some(Self { private, public })
    }

    /// Fails on a public key of small order.
    pub(crate) fn agree(self, theirs: &PublicKey) -> Option<SessionKey> {
        let mut both = [&self.public[..], &theirs[..]];
        both.sort_unstable();
        let theirs = agreement::UnparsedPublicKey::new(&agreement::X25519, theirs);
        agreement::agree_ephemeral(self.private, &theirs, |secret| {
            let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"sidekick 1").extract(secret);
            Some(SessionKey(
                secret.expand(&both, hmac::HMAC_SHA256).ok()?.into(),
            ))
        })
        .ok()?
    }
}

impl SessionKey {
    /// Appends the tag.
    pub(crate) fn seal(&self, message: &mut Vec<u8>) {
        let tag = hmac::sign(&self.0, message);
        message.extend_from_slice(&tag.as_ref()[..TAG_SIZE]);
    }

    /// Checks the tag at the end of `message`.
    pub(crate) fn verify(&self, message: &[u8]) -> Result<(), Rejected> {
        let (covered, tag) = message
            .split_last_chunk::<TAG_SIZE>()
            .ok_or(Rejected::Truncated)?;
        verify_prefix(&hmac::sign(&self.0, covered), tag)
    }
}

/// Compares, in constant time, a truncated tag with the whole one.
pub(crate) fn verify_prefix(whole: &hmac::Tag, claimed: &[u8]) -> Result<(), Rejected> {
    match whole.as_ref().get(..claimed.len()) {
        Some(prefix) if prefix.ct_eq(claimed).into() => Ok(()),
        _ => Err(Rejected::Forged),
    }
}
