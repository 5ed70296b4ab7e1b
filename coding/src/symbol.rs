//! The layout of a symbol.

use crate::kernel::Kernel;

/// The longest source packet, in bytes.
pub const MAX_PACKET_SIZE: usize = 2046;

/// The most packets that one repair symbol covers.
pub const MAX_WINDOW: usize = 255;

/// A source symbol starts with its packet's length, in this many big-endian bytes.
pub const LENGTH_SIZE: usize = 2;

pub const MAX_SYMBOL_SIZE: usize = LENGTH_SIZE + MAX_PACKET_SIZE;

/// In memory, the bytes after the length field start on a cache line, so that few vectors span two.
pub const ALIGNMENT: usize = 64;

/// What a decoder must be told about a repair symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SymbolId {
    /// The position of the window's oldest packet.
    pub first: u64,
    /// The number of packets in the window.
    pub count: u8,
    /// The seed of the coefficients. Symbols whose windows overlap need different keys.
    pub key: u16,
}

/// A source symbol, or a combination of them. It reads as zero beyond its length.
#[repr(C, align(64))]
pub struct Symbol {
    length: usize,
    gap: [u8; GAP],
    bytes: [u8; MAX_SYMBOL_SIZE],
}

const GAP: usize = ALIGNMENT - size_of::<usize>() - LENGTH_SIZE;

impl Default for Symbol {
    fn default() -> Self {
        Self {
            bytes: [0; MAX_SYMBOL_SIZE],
            length: 0,
            gap: [0; GAP],
        }
    }
}

impl Symbol {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.length]
    }

    pub fn set(&mut self, bytes: &[u8]) {
        self.length = bytes.len();
        self.bytes_mut().copy_from_slice(bytes);
    }

    /// Becomes the source symbol of `packet`, or of the empty packet if that is too long.
    pub fn set_packet(&mut self, packet: &[u8]) {
        self.length = write_source(packet, &mut self.bytes);
    }

    /// The packet, if the length field fits and the padding is zero.
    pub fn packet(&self) -> Option<&[u8]> {
        let (field, rest) = self.bytes().split_first_chunk()?;
        let (packet, padding) = rest.split_at_checked(u16::from_be_bytes(*field).into())?;
        is_zero(padding).then_some(packet)
    }

    pub fn is_zero(&self) -> bool {
        is_zero(self.bytes())
    }

    /// Adds `factor` times `other`, growing to its length.
    pub fn add(&mut self, factor: u8, other: &Self) {
        if self.length < other.length {
            self.bytes[self.length..other.length].fill(0);
            self.length = other.length;
        }
        Kernel::best().add_product(self.bytes_mut(), factor, other.bytes());
    }
}

/// Writes the source symbol of `packet`, or of the empty packet if that is too long. Returns its length.
pub fn write_source(packet: &[u8], out: &mut [u8]) -> usize {
    let packet = if packet.len() > MAX_PACKET_SIZE {
        &[]
    } else {
        packet
    };
    let length = LENGTH_SIZE + packet.len();
    let (field, rest) = out[..length].split_at_mut(LENGTH_SIZE);
    field.copy_from_slice(&(packet.len() as u16).to_be_bytes());
    rest.copy_from_slice(packet);
    length
}

/// The first place in `buffer` where a symbol is aligned.
pub fn aligned_start(buffer: &[u8]) -> usize {
    (buffer.as_ptr().addr() + LENGTH_SIZE).wrapping_neg() % ALIGNMENT
}

/// Has no early exit, so that the compiler can use vectors.
fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |all, byte| all | byte) == 0
}
