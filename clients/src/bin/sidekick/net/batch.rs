//! Gathers datagrams into runs that one segmentation-offload call can send.

use sidekick::tunnel::MAX_PACKET;
use sidekick::{Codepoint, Route};

/// As many full datagrams as fit the 64 KiB of one UDP send.
pub const MAX_SEGMENTS: usize = 48;

/// That limit, less headers. A tunnel's larger packets reach it sooner.
const MAX_RUN: usize = 65_000;

/// Datagrams on one route and with one codepoint, all of one size except that the last may be shorter.
#[derive(Debug, PartialEq, Eq)]
pub struct Run<'a> {
    pub route: Route,
    pub ecn: Codepoint,
    pub segment: usize,
    pub bytes: &'a [u8],
}

/// Datagrams are written in place, end to end, and leave in order.
pub struct Batch {
    buffer: Box<[u8]>,
    /// The route, codepoint and length of each datagram that has yet to leave.
    datagrams: Vec<(Route, Codepoint, usize)>,
    start: usize,
    end: usize,
}

impl Batch {
    pub fn new() -> Self {
        let buffer = vec![0; MAX_SEGMENTS * MAX_PACKET].into();
        Self {
            buffer,
            datagrams: Vec::with_capacity(MAX_SEGMENTS),
            start: 0,
            end: 0,
        }
    }

    /// Fills an empty batch from `write`. Returns whether `write` may have more.
    pub fn fill(
        &mut self,
        mut write: impl FnMut(&mut [u8]) -> Option<(Route, Codepoint, usize)>,
    ) -> bool {
        assert!(
            self.datagrams.is_empty(),
            "a batch is sent before it is filled again"
        );
        (self.start, self.end) = (0, 0);
        while self.datagrams.len() < MAX_SEGMENTS {
            let Some((route, ecn, len)) = write(&mut self.buffer[self.end..][..MAX_PACKET]) else {
                return false;
            };
            self.datagrams.push((route, ecn, len));
            self.end += len;
        }
        true
    }

    /// The longest run at the front, of at most `max_segments` datagrams.
    pub fn front(&self, max_segments: usize) -> Option<Run<'_>> {
        let &(route, ecn, segment) = self.datagrams.first()?;
        let mut total = 0;
        for &(next_route, next_ecn, len) in self.datagrams.iter().take(max_segments) {
            if (next_route, next_ecn) != (route, ecn) || len > segment || total + len > MAX_RUN {
                break;
            }
            total += len;
            if len < segment {
                break;
            }
        }
        Some(Run {
            route,
            ecn,
            segment,
            bytes: &self.buffer[self.start..][..total],
        })
    }

    /// Removes the run of `len` bytes that `front` gave.
    pub fn consume(&mut self, len: usize) {
        self.datagrams.drain(..len.div_ceil(self.datagrams[0].2));
        self.start += len;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            Some((
                Route {
                    local: address(1),
                    peer: address(port),
                },
                if marked.contains(&number) {
                    Codepoint::Ect0
                } else {
                    Codepoint::NotEct
                },
                len,
            ))
        });
        std::iter::from_fn(|| {
            let run = batch.front(max_segments)?;
            let numbers = run
                .bytes
                .chunks(run.segment)
                .map(|datagram| datagram[0])
                .collect();
            batch.consume(run.bytes.len());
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
