//! Recovered packets that the caller has yet to take.

use std::collections::VecDeque;

/// Beyond this many packets, the first in the queue is dropped. One call to the decoder recovers
/// at most about half as many.
const CAPACITY: usize = 256;

#[derive(Default)]
pub struct Queue {
    packets: VecDeque<(u64, Vec<u8>)>,
    /// Buffers for reuse. The last holds the packet that `pop` returned.
    spares: Vec<Vec<u8>>,
}

impl Queue {
    pub fn push(&mut self, position: u64, packet: &[u8]) {
        if self.packets.len() == CAPACITY {
            self.pop();
        }
        let mut buffer = self.spares.pop().unwrap_or_default();
        buffer.clear();
        buffer.reserve_exact(crate::MAX_PACKET_SIZE);
        buffer.extend_from_slice(packet);
        self.packets.push_back((position, buffer));
    }

    pub fn pop(&mut self) -> Option<(u64, &[u8])> {
        let (position, buffer) = self.packets.pop_front()?;
        self.spares.push(buffer);
        Some((position, self.spares.last()?))
    }
}
