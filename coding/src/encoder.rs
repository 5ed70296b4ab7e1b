//! Makes repair symbols.

use crate::field::multiply;
use crate::kernel::Kernel;
use crate::symbol::{LENGTH_SIZE, MAX_PACKET_SIZE, MAX_WINDOW, coefficient};

/// Makes repair symbols. It holds only a buffer, so any number of streams can share one.
#[derive(Debug, Default)]
pub struct Encoder {
    buffer: Vec<u8>,
}

impl Encoder {
    /// The repair symbol of a window's packets, each given in two pieces.
    pub fn encode<'p>(&mut self, key: u16, packets: impl Iterator<Item = [&'p [u8]; 2]>) -> &[u8] {
        self.buffer.clear();
        self.buffer.resize(LENGTH_SIZE + MAX_PACKET_SIZE, 0);
        let (field, sum) = self.buffer.split_at_mut(LENGTH_SIZE);
        let kernel = Kernel::best();
        let mut longest = 0;
        for (index, [head, tail]) in packets.take(MAX_WINDOW).enumerate() {
            let length = head.len() + tail.len();
            if length > MAX_PACKET_SIZE {
                continue;
            }
            longest = longest.max(length);
            let factor = coefficient(key, index as u8);
            field[0] ^= multiply(factor, (length >> 8) as u8);
            field[1] ^= multiply(factor, length as u8);
            kernel.add_product(sum, factor, head);
            kernel.add_product(&mut sum[head.len()..], factor, tail);
        }
        &self.buffer[..LENGTH_SIZE + longest]
    }
}
