//! The ECN codepoints with which the packets of a symbol's window passed the proxy.

use super::reader::Reader;
use crate::{Ecn, Rejected};

/// A first byte below this is the codepoint of every packet.
const MIXED: u8 = 4;
const PER_BYTE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codepoints<'a> {
    Same(Ecn),
    /// Two bits for each packet, the first in the lowest.
    Mixed(&'a [u8]),
}

impl<'a> Codepoints<'a> {
    /// Returns the bytes after them too.
    pub(crate) fn read(bytes: &'a [u8], window: u8) -> Result<(Self, &'a [u8]), Rejected> {
        let mut reader = Reader::new(bytes);
        let codepoints = match reader.u8()? {
            bits @ ..MIXED => Self::Same(Ecn::from_bits(bits)),
            MIXED => Self::Mixed(reader.bytes(usize::from(window).div_ceil(PER_BYTE))?),
            _ => return Err(Rejected::BadField),
        };
        Ok((codepoints, reader.rest()))
    }

    pub(crate) fn write(window: impl Iterator<Item = Ecn> + Clone, out: &mut Vec<u8>) {
        let first = window.clone().next().unwrap_or_default();
        if window.clone().all(|ecn| ecn == first) {
            return out.push(first.bits());
        }
        out.push(MIXED);
        let start = out.len();
        for (index, ecn) in window.enumerate() {
            out.resize(start + index / PER_BYTE + 1, 0);
            out[start + index / PER_BYTE] |= ecn.bits() << shift(index);
        }
    }

    /// That of the packet at `index` in the window.
    pub(crate) fn get(self, index: usize) -> Ecn {
        match self {
            Self::Same(ecn) => ecn,
            Self::Mixed(bytes) => {
                let byte = bytes.get(index / PER_BYTE).copied().unwrap_or_default();
                Ecn::from_bits(byte >> shift(index))
            }
        }
    }
}

fn shift(index: usize) -> usize {
    2 * (index % PER_BYTE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_window_reads_back_and_a_uniform_one_takes_a_byte() {
        for (count, step) in (1..=u8::MAX).flat_map(|count| [(count, 0), (count, 3)]) {
            let window = (0..count).map(|index| Ecn::from_bits(index.wrapping_mul(step) ^ 2));
            let mut bytes = Vec::new();
            Codepoints::write(window.clone(), &mut bytes);
            assert!(step != 0 || bytes == [2]);
            assert!(Codepoints::read(&bytes[..bytes.len() - 1], count).is_err());
            bytes.push(9);
            let (read, rest) = Codepoints::read(&bytes, count).unwrap();
            assert!(
                window
                    .enumerate()
                    .all(|(index, ecn)| read.get(index) == ecn)
            );
            assert_eq!(rest, [9]);
        }
        assert_eq!(Codepoints::read(&[5, 0], 1), Err(Rejected::BadField));
    }
}
