//! Makes repair symbols.

use crate::coefficients::Coefficients;
use crate::combination::Combination;
use crate::symbol::{
    ALIGNMENT, LENGTH_SIZE, MAX_PACKET_SIZE, MAX_SYMBOL_SIZE, MAX_WINDOW, aligned_start,
};

/// Makes repair symbols. It holds only a buffer, so any number of streams can share one.
#[derive(Debug, Default)]
pub struct Encoder {
    buffer: Vec<u8>,
}

impl Encoder {
    /// The repair symbol for the packets of a window, oldest first.
    ///
    /// Each packet comes in two pieces, either of which may be empty. A packet longer than
    /// [`MAX_PACKET_SIZE`] counts as the empty packet, and packets past [`MAX_WINDOW`] are ignored.
    /// Only the first call allocates.
    pub fn encode<'p>(&mut self, key: u16, packets: impl Iterator<Item = [&'p [u8]; 2]>) -> &[u8] {
        self.buffer.clear();
        self.buffer.resize(ALIGNMENT + MAX_SYMBOL_SIZE, 0);
        let start = aligned_start(&self.buffer);
        let symbol = &mut self.buffer[start..];

        let coefficients = Coefficients::new(key);
        let mut combination = Combination::new(symbol, &coefficients);
        let mut longest = 0;
        for (index, [head, tail]) in (0..MAX_WINDOW as u8).zip(packets) {
            let length = head.len() + tail.len();
            if length <= MAX_PACKET_SIZE {
                longest = longest.max(length);
                combination.add(index, head);
                if !tail.is_empty() {
                    combination.extend(index, head.len(), tail);
                }
            }
        }
        combination.finish();
        &symbol[..LENGTH_SIZE + longest]
    }
}
