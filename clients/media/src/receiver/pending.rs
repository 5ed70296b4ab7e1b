//! Holds the packets of a sender until it has shown that it is live.
//!
//! A recording is as authentic as the original. Only a live sender can answer a Hello that names
//! this run of the receiver.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::arrival::Arrival;
use crate::wire::Origin;

/// Bounds memory while many recordings are replayed.
const MAX_CANDIDATES: usize = 8;
/// Later packets are dropped, and asked for again if the sender proves live.
const MAX_HELD: usize = 1024;
/// A sender is forgotten after this long, which allows many Hellos even on a satellite path.
const LIVENESS_TIMEOUT: Duration = Duration::from_secs(3);
/// The round trip is not known yet, and nothing plays until a Hello gets through.
const HELLO_SPACING: Duration = Duration::from_millis(30);
/// An anti-amplification limit: a replayed packet causes at most this many Hellos to its source.
const HELLOS_PER_PACKET: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct PendingSenders {
    candidates: Vec<Candidate>,
    /// Packets of senders that never answered, and that are forgotten.
    discarded: u64,
}

#[derive(Debug)]
pub(super) struct Candidate {
    pub since: Instant,
    pub held: Vec<Arrival>,
    origin: Origin,
    from: SocketAddr,
    next_hello: Instant,
    hellos_left: u32,
}

impl PendingSenders {
    pub fn hold(&mut self, arrival: Arrival) {
        let index = self
            .find(&arrival.header.origin)
            .unwrap_or_else(|| self.open(&arrival));
        let candidate = &mut self.candidates[index];
        (candidate.from, candidate.hellos_left) = (arrival.from, HELLOS_PER_PACKET);
        if candidate.held.len() < MAX_HELD {
            candidate.held.push(arrival);
        } else {
            self.discarded += 1;
        }
    }

    pub fn admit(&mut self, origin: &Origin) -> Option<Candidate> {
        Some(self.candidates.remove(self.find(origin)?))
    }

    /// Packets whose sender has not answered, so far or for good.
    pub fn unanswered(&self) -> u64 {
        let held = self.candidates.iter().map(|c| c.held.len() as u64);
        self.discarded + held.sum::<u64>()
    }

    pub fn hello_due(&self) -> Option<Instant> {
        self.candidates
            .iter()
            .filter_map(Candidate::hello_due)
            .min()
    }

    /// A sender to which a Hello is due, and its address.
    pub fn poll_hello(&mut self, now: Instant) -> Option<(Origin, SocketAddr)> {
        let is_due = |c: &&mut Candidate| c.hello_due().is_some_and(|at| at <= now);
        let candidate = self.candidates.iter_mut().find(is_due)?;
        candidate.next_hello = now + HELLO_SPACING;
        candidate.hellos_left -= 1;
        Some((candidate.origin, candidate.from))
    }

    pub fn expire(&mut self, now: Instant) {
        while matches!(self.candidates.first(), Some(c) if now >= c.since + LIVENESS_TIMEOUT) {
            self.discard_oldest();
        }
    }

    fn find(&self, origin: &Origin) -> Option<usize> {
        self.candidates.iter().position(|c| c.origin == *origin)
    }

    fn open(&mut self, arrival: &Arrival) -> usize {
        if self.candidates.len() == MAX_CANDIDATES {
            self.discard_oldest();
        }
        self.candidates.push(Candidate {
            since: arrival.at,
            held: Vec::new(),
            origin: arrival.header.origin,
            from: arrival.from,
            next_hello: arrival.at,
            hellos_left: 0,
        });
        self.candidates.len() - 1
    }

    fn discard_oldest(&mut self) {
        self.discarded += self.candidates.remove(0).held.len() as u64;
    }
}

impl Candidate {
    fn hello_due(&self) -> Option<Instant> {
        (self.hellos_left > 0).then_some(self.next_hello)
    }
}
