//! Keys, and the envelope of every datagram.
//!
//! Each run of a sender or receiver draws a random origin, and seals under a key derived from it.
//! So its counters may start at zero without ever repeating a nonce.

use std::num::NonZeroU32;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hkdf, pbkdf2};

use crate::wire::{HEADER_LEN, Origin, Reader, put_u48};

/// Slows the guessing of a key that a person made up, and takes some 20 ms at start.
const STRETCH_ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).expect("it is not zero");
const SALT: &[u8] = b"sidekick media 1";
/// The secret that a sender and its receivers share.
#[derive(Clone, Debug)]
pub struct Key(hkdf::Prk);

/// The system's source of randomness failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the system gives no random numbers; check that getrandom is allowed")]
#[non_exhaustive]
pub struct NoRandomness;

/// A packet number space. Its value is a datagram's first byte, which no Sidekick message has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NumberSpace {
    /// To the stream's address. A proxy can repair these.
    Stream = 0x50,
    /// From a group's sender to one receiver.
    Direct = 0x51,
    /// From a receiver.
    Feedback = 0x52,
}

/// What a datagram shows in the clear.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub space: NumberSpace,
    pub origin: Origin,
    pub number: u64,
}

/// Seals for a new origin.
#[derive(Debug)]
pub(crate) struct Sealer {
    pub origin: Origin,
    key: LessSafeKey,
    /// For each number space. At a million packets a second, 48 bits last eight years.
    next: [u64; NumberSpace::ALL.len()],
}

impl Key {
    /// Stretches a line of text into a key.
    pub fn new(text: &str) -> Self {
        let mut secret = [0; 32];
        let method = pbkdf2::PBKDF2_HMAC_SHA256;
        pbkdf2::derive(method, STRETCH_ROUNDS, SALT, text.as_bytes(), &mut secret);
        Self(hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &secret))
    }

    /// Returns the body of an authentic datagram.
    pub(crate) fn open<'a>(&self, header: Header, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let (clear, sealed) = datagram.split_at_mut_checked(HEADER_LEN)?;
        let key = self.derive(&header.origin);
        let body = key.open_in_place(header.nonce(), Aad::from(clear), sealed);
        Some(body.ok()?)
    }

    fn derive(&self, origin: &Origin) -> LessSafeKey {
        let info = [&origin[..]];
        let material = self.0.expand(&info, &CHACHA20_POLY1305);
        let key = UnboundKey::from(material.expect("one key is within HKDF's output"));
        LessSafeKey::new(key)
    }

    pub(crate) fn sealer(&self) -> Result<Sealer, NoRandomness> {
        let mut origin = Origin::default();
        SystemRandom::new()
            .fill(&mut origin)
            .or(Err(NoRandomness))?;
        Ok(Sealer {
            origin,
            key: self.derive(&origin),
            next: Default::default(),
        })
    }
}

impl NumberSpace {
    const ALL: [Self; 3] = [Self::Stream, Self::Direct, Self::Feedback];
}

impl Header {
    pub fn read(datagram: &[u8]) -> Option<Self> {
        let mut reader = Reader(datagram);
        let [first] = reader.array()?;
        Some(Self {
            space: NumberSpace::ALL
                .into_iter()
                .find(|&space| space as u8 == first)?,
            origin: reader.array()?,
            number: reader.u48()?,
        })
    }

    fn nonce(&self) -> Nonce {
        let mut nonce = [self.space as u8; 12];
        nonce[4..].copy_from_slice(&self.number.to_be_bytes());
        Nonce::assume_unique_for_key(nonce)
    }
}

impl Sealer {
    /// Replaces `out` with a datagram whose body `write` appends, and returns its number.
    pub fn seal(
        &mut self,
        space: NumberSpace,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> u64 {
        let next = &mut self.next[space as usize - NumberSpace::Stream as usize];
        let (origin, number) = (self.origin, *next);
        *next += 1;
        out.clear();
        out.push(space as u8);
        out.extend(origin);
        put_u48(number, out);
        write(out);
        let nonce = Header {
            space,
            origin,
            number,
        }
        .nonce();
        let (header, body) = out.split_at_mut(HEADER_LEN);
        let aad = Aad::from(header);
        let tag = self.key.seal_in_place_separate_tag(nonce, aad, body);
        let tag = tag.expect("a datagram is within the cipher's limit");
        out.extend(tag.as_ref());
        number
    }
}
