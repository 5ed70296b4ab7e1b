//! How an encrypted datagram gets a number (Sidekick, section 3.2).

use std::fmt::Debug;

use siphasher::sip::SipHasher13;

use crate::kernel::Loops;

/// How both parties derive an identifier from a UDP payload. Bytes are read big-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IdentifierRule {
    /// The bytes that start at this offset, which must be ciphertext.
    Offset(u16),
    /// The final bytes, which in QUIC belong to the authentication tag.
    LastBytes,
    /// The low bits of SipHash-1-3 of the whole payload under this key.
    KeyedHash([u8; 16]),
}

impl IdentifierRule {
    /// The identifier of `payload`, or `None` if it is too short to have one.
    ///
    /// Every payload has a keyed hash.
    #[inline]
    pub fn identify<T: Identifier>(&self, payload: &[u8]) -> Option<T> {
        let start = match self {
            Self::Offset(offset) => usize::from(*offset),
            Self::LastBytes => payload.len().checked_sub(size_of::<T>())?,
            Self::KeyedHash(key) => {
                return Some(T::truncate(SipHasher13::new_with_key(key).hash(payload)));
            }
        };
        Some(T::take(payload.get(start..)?)?.0)
    }
}

/// A width of identifier: `u16`, `u32` or `u64`. It cannot be implemented elsewhere.
pub trait Identifier: Loops + Ord + Debug + Default {}

impl Identifier for u16 {}
impl Identifier for u32 {}
impl Identifier for u64 {}
