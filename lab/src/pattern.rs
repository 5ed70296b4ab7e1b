//! The body of every transfer: bytes that depend on their offset, so that any misplaced one shows.

use std::io::{self, Read};

use crate::Error;

const WORD: usize = size_of::<u64>();
/// The piece that is checked at a time.
const CHUNK: usize = 2048;

/// An endless reader of the pattern.
#[derive(Debug, Default)]
pub(crate) struct Pattern {
    offset: u64,
}

/// Checks a body as it arrives.
#[derive(Debug, Default)]
pub(crate) struct Checker {
    checked: u64,
}

impl Read for Pattern {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        fill(self.offset, buffer);
        self.offset += buffer.len() as u64;
        Ok(buffer.len())
    }
}

impl Checker {
    pub(crate) fn check(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let mut expected = [0; CHUNK];
        for chunk in bytes.chunks(CHUNK) {
            let expected = &mut expected[..chunk.len()];
            fill(self.checked, expected);
            if chunk != expected {
                let good = chunk.iter().zip(expected).take_while(|(a, b)| a == b);
                return Err(Error::Corrupt(self.checked + good.count() as u64));
            }
            self.checked += chunk.len() as u64;
        }
        Ok(())
    }

    pub(crate) fn checked(&self) -> u64 {
        self.checked
    }
}

fn fill(offset: u64, buffer: &mut [u8]) {
    let (index, skip) = (offset / WORD as u64, offset as usize % WORD);
    let (head, rest) = buffer.split_at_mut((WORD - skip).min(buffer.len()));
    head.copy_from_slice(&word(index)[skip..][..head.len()]);
    let (words, tail) = rest.as_chunks_mut::<WORD>();
    for (place, index) in words.iter_mut().zip(index + 1..) {
        *place = word(index);
    }
    tail.copy_from_slice(&word(index + 1 + words.len() as u64)[..tail.len()]);
}

/// Multiplying by an odd number gives every index a different word.
fn word(index: u64) -> [u8; WORD] {
    (index + 1)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .to_le_bytes()
}

#[cfg(test)]
mod tests;
