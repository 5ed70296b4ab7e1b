//! Datagram packetization layer path MTU discovery (RFC 8899; RFC 9000, section 14.3).
//!
//! It relies on ACKs alone. A size that the local interface refuses, one that a router reports and
//! one that vanishes in silence all look the same, and no ICMP message can shrink the packets.

use std::time::{Duration, Instant};

/// BASE_PLPMTU: the UDP payload that every QUIC path carries.
pub const BASE_MTU: usize = 1200;

/// The sizes searched. With these, every link MTU from 1,280 that is a multiple of 20 is found
/// exactly, under both IPv4 and IPv6.
const FIRST_STEP: usize = 1232;
const STEP: usize = 20;

/// MAX_PROBES: a size is too large once this many probes of it are lost in a row.
const MAX_PROBES: u8 = 3;

/// Sampled large packets lost in a row before a black hole is suspected. At 10% random loss that
/// happens once in 10,000 round trips.
const MAX_MISSES: u8 = 4;

/// A packet this close to the limit shows that the sender could use a larger one.
const FULL_SLACK: usize = 32;

/// PMTU_RAISE_TIMER doubles from the first to the second. RFC 8899 gives only the second, which is
/// long for a vehicle that changes networks.
const MIN_RAISE_WAIT: Duration = Duration::from_secs(30);
const MAX_RAISE_WAIT: Duration = Duration::from_secs(600);

/// Finds the largest datagram that one direction of a path carries.
#[derive(Debug)]
pub struct MtuDiscovery {
    ceiling: usize,
    confirmed: usize,
    assumed: usize,
    state: State,
    /// The probe that the stack is writing.
    writing: Option<usize>,
    probe: Option<Sent>,
    /// One large packet a round trip, which shows whether its size still passes.
    sample: Option<Sent>,
    /// The last probe or sample that was taken for lost. It may only have been overtaken.
    overdue: Option<Sent>,
    misses: u8,
    least_missed: usize,
    is_filling: bool,
    raise_wait: Duration,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Searching {
        size: usize,
        lost: u8,
        too_large: usize,
    },
    Complete {
        raise_at: Instant,
    },
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    number: u64,
    len: usize,
}

impl State {
    /// Most paths carry the size that is expected of them, so it goes first.
    fn trying(size: usize) -> Self {
        Self::Searching {
            size,
            lost: 0,
            too_large: usize::MAX,
        }
    }
}

impl MtuDiscovery {
    /// Searches from [`BASE_MTU`] up to `ceiling`.
    pub(super) fn new(ceiling: usize) -> Self {
        let ceiling = ceiling.max(BASE_MTU);
        Self {
            ceiling,
            confirmed: BASE_MTU,
            assumed: ceiling,
            state: State::trying(ceiling),
            writing: None,
            probe: None,
            sample: None,
            overdue: None,
            misses: 0,
            least_missed: usize::MAX,
            is_filling: false,
            raise_wait: MIN_RAISE_WAIT,
        }
    }

    /// The largest size known to pass. It limits every packet whose contents can be split.
    pub fn confirmed(&self) -> usize {
        self.confirmed
    }

    /// The size that is expected to pass, until probes show otherwise. It limits DATAGRAM frames,
    /// which cannot be split, and is the unit of the congestion window.
    pub fn assumed(&self) -> usize {
        self.assumed
    }

    /// Whether a larger size than the confirmed one is still being tried.
    pub fn is_searching(&self) -> bool {
        matches!(self.state, State::Searching { size, .. } if size > self.confirmed)
    }

    /// Whether the last packet was as large as it could be. Probes are wasted on other senders.
    pub fn is_filling(&self) -> bool {
        self.is_filling
    }

    /// The size of the probe to send, if one is due.
    pub fn due_probe(&mut self, now: Instant) -> Option<usize> {
        if let State::Complete { raise_at } = self.state
            && self.confirmed < self.ceiling
            && now >= raise_at
        {
            self.state = State::trying(self.ceiling);
        }
        match self.state {
            State::Searching { size, .. } if self.probe.is_none() && size > self.confirmed => {
                Some(size)
            }
            _ => None,
        }
    }

    /// Says whether the next packet is a probe, and of which size.
    pub fn set_probe_in_progress(&mut self, size: Option<usize>) {
        self.writing = size;
    }

    /// The size of the probe that is being written.
    pub fn probe_in_progress(&self) -> Option<usize> {
        self.writing
    }

    /// Records an ack-eliciting packet.
    pub(super) fn on_sent(&mut self, number: u64, len: usize) {
        let sent = Some(Sent { number, len });
        if self.writing.take().is_some() {
            self.probe = sent;
            return;
        }
        self.is_filling = len + FULL_SLACK >= self.confirmed;
        if len > self.sample.map_or(BASE_MTU, |sample| sample.len) {
            self.sample = sent;
        }
    }

    /// Records an ACK frame, by its largest packet number and a test for the others.
    pub(super) fn on_ack(&mut self, now: Instant, largest: u64, contains: impl Fn(u64) -> bool) {
        if let Some(late) = self.overdue.take_if(|sent| contains(sent.number)) {
            self.on_passed(now, late.len);
        }
        if let Some(probe) = self.probe.take_if(|sent| sent.number <= largest) {
            if contains(probe.number) {
                self.on_passed(now, probe.len);
            } else {
                self.overdue = Some(probe);
                self.on_probe_lost(now, probe.len);
            }
        }
        if let Some(sample) = self.sample.take_if(|sent| sent.number <= largest) {
            if contains(sample.number) {
                self.on_passed(now, sample.len);
            } else {
                self.overdue = Some(sample);
                self.on_sample_lost(sample.len);
            }
        }
    }

    /// Falls back to [`BASE_MTU`] until a probe confirms the size in use again (RFC 8899, section
    /// 4.3). A false alarm costs one round trip of smaller packets.
    pub fn doubt(&mut self) {
        if self.confirmed > BASE_MTU {
            *self = Self {
                assumed: self.assumed,
                state: State::trying(self.assumed),
                is_filling: self.is_filling,
                ..Self::new(self.ceiling)
            };
        }
    }

    /// Starts over, on a path of which nothing is known.
    pub(super) fn restart(&mut self) {
        *self = Self::new(self.ceiling);
    }

    fn on_passed(&mut self, now: Instant, len: usize) {
        if len >= self.least_missed {
            (self.misses, self.least_missed) = (0, usize::MAX);
        }
        self.confirmed = self.confirmed.max(len);
        self.assumed = self.assumed.max(len);
        if let State::Searching {
            size, too_large, ..
        } = self.state
            && len >= size
        {
            self.search_below(now, too_large);
        }
    }

    fn on_probe_lost(&mut self, now: Instant, len: usize) {
        if let State::Searching { size, lost, .. } = &mut self.state
            && *size == len
        {
            *lost += 1;
            if *lost == MAX_PROBES {
                self.assumed = self.confirmed;
                self.search_below(now, len);
            }
        }
    }

    fn on_sample_lost(&mut self, len: usize) {
        // A larger one was sent on assumption, which the probes are testing already.
        if len <= self.confirmed {
            self.misses += 1;
            self.least_missed = self.least_missed.min(len);
            if self.misses == MAX_MISSES {
                self.doubt();
            }
        }
    }

    /// Goes on to the middle one of the sizes that are left.
    fn search_below(&mut self, now: Instant, too_large: usize) {
        let steps = (FIRST_STEP..self.ceiling).step_by(STEP);
        let mut left = steps
            .chain([self.ceiling])
            .filter(|&size| size > self.confirmed && size < too_large);
        let middle = left.clone().count().saturating_sub(1) / 2;
        self.state = match left.nth(middle) {
            Some(size) => State::Searching {
                size,
                lost: 0,
                too_large,
            },
            None => {
                let raise_at = now + self.raise_wait;
                self.raise_wait = (2 * self.raise_wait).min(MAX_RAISE_WAIT);
                State::Complete { raise_at }
            }
        };
    }
}
