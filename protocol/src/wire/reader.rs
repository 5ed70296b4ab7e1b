//! Reads big-endian fields, and cannot panic.

use std::time::Duration;

use crate::Rejected;

/// A 16-bit time counts these, which reaches past four seconds.
const TICK: Duration = Duration::from_micros(64);

pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Rejected> {
        let (first, rest) = self.0.split_first_chunk().ok_or(Rejected::Truncated)?;
        self.0 = rest;
        Ok(*first)
    }

    pub(super) fn bytes(&mut self, len: usize) -> Result<&'a [u8], Rejected> {
        self.0.split_off(..len).ok_or(Rejected::Truncated)
    }

    pub(super) fn u8(&mut self) -> Result<u8, Rejected> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Result<u16, Rejected> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32, Rejected> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn time(&mut self) -> Result<Duration, Rejected> {
        Ok(TICK * u32::from(self.u16()?))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn rest(self) -> &'a [u8] {
        self.0
    }
}

/// The longest time that the format holds; any longer is written as this.
pub(super) const MAX_TIME: Duration = TICK.saturating_mul(u16::MAX as u32);

pub(super) fn time_bytes(time: Duration) -> [u8; 2] {
    ((time.min(MAX_TIME).as_micros() / TICK.as_micros()) as u16).to_be_bytes()
}

/// Packs flags, the first in the lowest bit.
pub(super) fn pack<const N: usize>(flags: [bool; N]) -> u8 {
    flags
        .iter()
        .rev()
        .fold(0, |byte, &flag| byte << 1 | u8::from(flag))
}

/// The reverse of [`pack`]. Higher bits are left for later versions, and ignored.
pub(super) fn unpack<const N: usize>(byte: u8) -> [bool; N] {
    std::array::from_fn(|bit| byte >> bit & 1 == 1)
}
