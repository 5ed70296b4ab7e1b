//! Follows a client to a new address, and validates it (RFC 9000, sections 8.2 and 9.3).
//!
//! The connection keeps one path and changes its addresses, so any number of moves takes no memory,
//! and the ordinary ACKs show which packets went astray.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// The new path has no round-trip time yet. The anti-amplification limit bounds the repeats.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(200);

/// A new address that has been silent for this long is given up for the last validated one (RFC
/// 9000, section 9.3.2).
const VALIDATION_TIMEOUT: Duration = Duration::from_secs(5);

/// Challenges that a response may still answer: as many as that time has room for.
const MAX_CHALLENGES: usize = 25;

/// This end's address and the peer's.
pub type Addresses = (SocketAddr, SocketAddr);

/// Where a server sends.
#[derive(Debug)]
pub struct Migration {
    validated: Addresses,
    candidate: Option<Candidate>,
    moved: Option<Moved>,
}

/// How a validated address differs from the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moved {
    /// Only in its port, as after a NAT rebinding. The congestion state still applies.
    Port,
    /// In its IP address. Congestion control and the round-trip time start over (section 9.4).
    Host,
}

#[derive(Debug)]
struct Candidate {
    addresses: Addresses,
    heard: Instant,
    challenges: VecDeque<[u8; 8]>,
    /// `None` while a challenge is due.
    next_challenge: Option<Instant>,
}

impl Migration {
    pub(super) fn new(validated: Addresses) -> Self {
        Self {
            validated,
            candidate: None,
            moved: None,
        }
    }

    /// Where packets go now.
    pub fn addresses(&self) -> Addresses {
        let candidate = self.candidate.as_ref();
        candidate.map_or(self.validated, |candidate| candidate.addresses)
    }

    /// Whether that address is unproven. Only ACKs and the frames of validation go there.
    pub fn is_validating(&self) -> bool {
        self.candidate.is_some()
    }

    /// Records the addresses of an authentic non-probing packet with the highest number so far.
    pub fn on_newest_packet(&mut self, now: Instant, addresses: Addresses) {
        match &mut self.candidate {
            _ if addresses == self.validated => self.candidate = None,
            Some(candidate) if candidate.addresses == addresses => candidate.heard = now,
            _ => {
                self.candidate = Some(Candidate {
                    addresses,
                    heard: now,
                    challenges: VecDeque::new(),
                    next_challenge: None,
                });
            }
        }
    }

    /// Whether a PATH_CHALLENGE should be sent.
    pub fn is_challenge_due(&self) -> bool {
        let candidate = self.candidate.as_ref();
        candidate.is_some_and(|candidate| candidate.next_challenge.is_none())
    }

    /// Records a PATH_CHALLENGE, whose `data` must be unpredictable.
    pub fn on_challenge_sent(&mut self, now: Instant, data: [u8; 8]) {
        if let Some(candidate) = &mut self.candidate {
            candidate.challenges.truncate(MAX_CHALLENGES - 1);
            candidate.challenges.push_front(data);
            candidate.next_challenge = Some(now + CHALLENGE_INTERVAL);
        }
    }

    /// Records a PATH_RESPONSE.
    pub fn on_response(&mut self, data: [u8; 8]) {
        let answered = |candidate: &mut Candidate| candidate.challenges.contains(&data);
        if let Some(Candidate { addresses, .. }) = self.candidate.take_if(answered) {
            let hosts = |(local, peer): Addresses| (local.ip(), peer.ip());
            let is_same_host = hosts(addresses) == hosts(self.validated);
            self.moved = Some(if is_same_host {
                Moved::Port
            } else {
                Moved::Host
            });
            self.validated = addresses;
        }
    }

    /// Takes the news that a new address has been validated.
    pub fn poll_moved(&mut self) -> Option<Moved> {
        self.moved.take()
    }

    pub(super) fn update(&mut self, now: Instant) {
        self.candidate
            .take_if(|candidate| now >= candidate.heard + VALIDATION_TIMEOUT);
        if let Some(candidate) = &mut self.candidate {
            candidate.next_challenge.take_if(|due| *due <= now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let candidate = self.candidate.as_ref()?;
        let expiry = candidate.heard + VALIDATION_TIMEOUT;
        Some(candidate.next_challenge.unwrap_or(expiry).min(expiry))
    }
}
