//! The HTTP datagrams of coded repair.

use bytes::{Buf, Bytes};

use crate::driver::Codepoint;
use crate::tunnel::varint;

/// The largest payload that is split to fit: all that an Ethernet frame holds.
pub(in crate::tunnel) const MAX_PAYLOAD: usize = 1500;

/// What the longest message, a symbol, has after its context ID beyond the longest payload: its
/// window and key, the code's length field, and a segment's header.
pub(in crate::tunnel) const OVERHEAD: usize = POSITION_LEN + 3 + 2 + HEADER_LEN;

/// Even, because the client's header field allocates them, and short of 64, to take one byte.
const SEGMENT_CONTEXT: u64 = 32;
const PROTECTED_CONTEXT: u64 = 34;
const SYMBOL_CONTEXT: u64 = 36;
const RECEIPT_CONTEXT: u64 = 38;

const POSITION_LEN: usize = 3;
const POSITION_BITS: u32 = 8 * POSITION_LEN as u32;
const HEADER_LEN: usize = 2;
/// The furthest that a header can point back.
pub(super) const MAX_BACK: u64 = (1 << 12) - 1;
/// A receipt covers the longest window.
pub(super) const RECEIPT_LEN: usize = 32;

/// On the wire a position has only its low bits, and [`expand`] restores the others.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::tunnel) enum Message {
    Segment {
        position: u64,
        /// Symbols may cover it, so the receiver's decoder needs it.
        is_protected: bool,
        segment: Segment,
    },
    Symbol {
        first: u64,
        count: u8,
        key: u16,
        bytes: Bytes,
    },
    /// Which segments the receiver has from `first` on, least significant bit first.
    Receipt { first: u64, bits: [u8; RECEIPT_LEN] },
}

/// A payload or half of one. The code covers its header too.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::tunnel) struct Segment {
    header: [u8; HEADER_LEN],
    pub bytes: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Whole = 0,
    Head = 1,
    /// It directly follows its head.
    Tail = 2,
}

impl Segment {
    /// `back` is the distance to the segment that it must follow, or zero if there is none.
    pub(super) fn new(back: u64, part: Part, ecn: Codepoint, bytes: Bytes) -> Self {
        let header = (back as u16) << 4 | (part as u16) << 2 | u16::from(ecn.bits());
        let header = header.to_be_bytes();
        Self { header, bytes }
    }

    pub(super) fn parse(mut bytes: Bytes) -> Option<Self> {
        let header = bytes.try_get_u16().ok()?.to_be_bytes();
        Some(Self { header, bytes })
    }

    pub(super) fn pieces(&self) -> [&[u8]; 2] {
        [&self.header, &self.bytes]
    }

    /// The position of the segment that it must follow, given its own.
    pub(super) fn predecessor(&self, position: u64) -> Option<u64> {
        match u16::from_be_bytes(self.header) >> 4 {
            0 => None,
            back => position.checked_sub(back.into()),
        }
    }

    pub(super) fn part(&self) -> Part {
        match self.header[1] >> 2 & 0b11 {
            0 => Part::Whole,
            1 => Part::Head,
            _ => Part::Tail,
        }
    }

    pub(super) fn ecn(&self) -> Codepoint {
        Codepoint::from_bits(self.header[1])
    }
}

impl Message {
    /// `None` for a context that is unknown or cut short.
    pub fn parse(context: u64, mut bytes: Bytes) -> Option<Self> {
        let first = bytes.try_get_uint(POSITION_LEN).ok()?;
        match context {
            SEGMENT_CONTEXT | PROTECTED_CONTEXT => Some(Self::Segment {
                position: first,
                is_protected: context == PROTECTED_CONTEXT,
                segment: Segment::parse(bytes)?,
            }),
            SYMBOL_CONTEXT => Some(Self::Symbol {
                first,
                count: bytes.try_get_u8().ok()?,
                key: bytes.try_get_u16().ok()?,
                bytes,
            }),
            RECEIPT_CONTEXT => Some(Self::Receipt {
                first,
                bits: *bytes.first_chunk()?,
            }),
            _ => None,
        }
    }

    pub fn to_datagram(&self, quarter_stream: u64) -> Vec<u8> {
        let write = |context, position: &u64, [header, body]: [&[u8]; 2]| {
            let position = &position.to_be_bytes()[size_of::<u64>() - POSITION_LEN..];
            varint::join(&[quarter_stream, context], &[position, header, body])
        };
        match self {
            Self::Segment {
                position,
                is_protected: false,
                segment,
            } => write(SEGMENT_CONTEXT, position, segment.pieces()),
            Self::Segment {
                position, segment, ..
            } => write(PROTECTED_CONTEXT, position, segment.pieces()),
            Self::Symbol {
                first,
                count,
                key,
                bytes,
            } => {
                let [high, low] = key.to_be_bytes();
                write(SYMBOL_CONTEXT, first, [&[*count, high, low], bytes])
            }
            Self::Receipt { first, bits } => write(RECEIPT_CONTEXT, first, [bits, &[]]),
        }
    }

    pub fn is_symbol(&self) -> bool {
        matches!(self, Self::Symbol { .. })
    }

    /// The size of its segment's payload or of its symbol.
    pub fn len(&self) -> usize {
        match self {
            Self::Segment { segment, .. } => segment.bytes.len(),
            Self::Symbol { bytes, .. } => bytes.len(),
            Self::Receipt { .. } => 0,
        }
    }
}

/// The position with these low bits that is nearest to `near`.
pub(super) fn expand(low_bits: u64, near: u64) -> u64 {
    let unused = u64::BITS - POSITION_BITS;
    let ahead = (low_bits.wrapping_sub(near) << unused) as i64 >> unused;
    near.checked_add_signed(ahead).unwrap_or(low_bits)
}
