//! Gathers datagrams into runs that one call with segmentation offload (GSO) can send.

use super::{MAX_UDP_PAYLOAD, Transmit};

/// As many full datagrams as fit the 64 KiB of one UDP send.
const MAX_SEGMENTS: usize = 48;

/// That limit, less headers. A tunnel's larger packets reach it sooner.
const MAX_RUN: usize = 65_000;

/// Datagrams are written in place, end to end, and leave in order.
pub(super) struct Batch {
    buffer: Box<[u8]>,
    /// Those that have yet to leave. The first begins at `start`.
    datagrams: Vec<Transmit>,
    start: usize,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            buffer: vec![0; MAX_SEGMENTS * MAX_UDP_PAYLOAD].into(),
            datagrams: Vec::with_capacity(MAX_SEGMENTS),
            start: 0,
        }
    }

    /// Fills an empty batch from `write`. Returns whether `write` may have more.
    pub fn fill(&mut self, mut write: impl FnMut(&mut [u8]) -> Option<Transmit>) -> bool {
        assert!(self.datagrams.is_empty(), "the last batch has been sent");
        self.start = 0;
        let mut end = 0;
        while self.datagrams.len() < MAX_SEGMENTS {
            let Some(transmit) = write(&mut self.buffer[end..][..MAX_UDP_PAYLOAD]) else {
                return false;
            };
            self.datagrams.push(transmit);
            end += transmit.len;
        }
        true
    }

    /// The first datagram, and the bytes of the longest run that begins with it. A run has one route
    /// and codepoint, and one size except that its last datagram may be shorter.
    pub fn front(&self, max_segments: usize) -> Option<(Transmit, &[u8])> {
        let first = *self.datagrams.first()?;
        let mut total = 0;
        for next in self.datagrams.iter().take(max_segments) {
            let is_alike = (next.route, next.ecn) == (first.route, first.ecn);
            if !is_alike || next.len > first.len || total + next.len > MAX_RUN {
                break;
            }
            total += next.len;
            if next.len < first.len {
                break;
            }
        }
        Some((first, &self.buffer[self.start..][..total]))
    }

    /// Removes the run of `len` bytes that `front` gave.
    pub fn consume(&mut self, len: usize) {
        self.datagrams.drain(..len.div_ceil(self.datagrams[0].len));
        self.start += len;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::{Codepoint, Route};

    /// The numbers of the datagrams in each run, for datagrams given as peer's port and length.
    fn runs(datagrams: &[(u16, usize)], max_segments: usize) -> Vec<Vec<u8>> {
        marked_runs(datagrams, &[], max_segments)
    }

    /// The same, where the datagrams with the `marked` numbers are ECT(0).
    fn marked_runs(datagrams: &[(u16, usize)], marked: &[u8], max_segments: usize) -> Vec<Vec<u8>> {
        let address = |port| ([127, 0, 0, 1], port).into();
        let mut script = datagrams.iter().zip(0..);
        let mut batch = Batch::new();
        batch.fill(|buffer| {
            let (&(port, len), number) = script.next()?;
            buffer[..len].fill(number);
            let (local, peer) = (address(1), address(port));
            let ecn = match marked.contains(&number) {
                true => Codepoint::Ect0,
                false => Codepoint::NotEct,
            };
            let route = Route { local, peer };
            Some(Transmit { route, len, ecn })
        });
        std::iter::from_fn(|| {
            let (first, bytes) = batch.front(max_segments)?;
            let numbers = bytes.iter().step_by(first.len).copied().collect();
            batch.consume(bytes.len());
            Some(numbers)
        })
        .collect()
    }

    #[test]
    fn a_run_ends_where_the_size_or_the_peer_changes() {
        let datagrams = [
            (2, 40),
            (2, 1350),
            (2, 1350),
            (2, 90),
            (2, 90),
            (3, 90),
            (3, 90),
        ];
        assert_eq!(
            runs(&datagrams, 64),
            [vec![0], vec![1, 2, 3], vec![4], vec![5, 6]]
        );
    }

    #[test]
    fn a_run_has_one_codepoint() {
        assert_eq!(
            marked_runs(&[(2, 1350); 4], &[1, 2], 64),
            [vec![0], vec![1, 2], vec![3]]
        );
    }

    #[test]
    fn without_offload_each_datagram_leaves_alone() {
        assert_eq!(runs(&[(2, 1350); 3], 1), [[0], [1], [2]]);
    }
}
