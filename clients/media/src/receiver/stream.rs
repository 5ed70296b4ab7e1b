//! One run of a live sender: what has arrived of it, and what to ask for (Packrat, section 6.2).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use sidekick_protocol::{Endpoint, Packet, ReplayWindow};

use super::arrival::Arrival;
use super::buffer::{Buffer, Release};
use super::clock::{Clock, Sample};
use super::recorder::StatsRecorder;
use crate::seal::NumberSpace;
use crate::stats::{ReceiverStats, Refusal};
use crate::wire::{Feedback, Message, Origin};

/// Keeps the round trip and the clock current, and a NAT's mapping open.
const HELLO_INTERVAL: Duration = Duration::from_secs(2);
/// A sender that has been silent this long may be replaced, since it has probably been restarted.
const REPLACEABLE_AFTER: Duration = Duration::from_millis(250);
#[derive(Debug)]
pub(super) struct Stream {
    pub origin: Origin,
    pub peer: SocketAddr,
    pub endpoint: Endpoint,
    pub clock: Clock,
    pub buffer: Buffer,
    /// The frame that playing started with.
    first: u64,
    deadline: Duration,
    /// For the stream's number space, and for the direct one.
    seen: [ReplayWindow; 2],
    /// The number after the highest in the stream's number space.
    next_packet: u64,
    /// The number after the last frame, once the sender has ended.
    end: Option<u64>,
    last_received: Instant,
    last_hello: Instant,
}

impl Stream {
    /// `welcome` is the packet that proved the sender live, and `first` the frame to start with.
    pub fn new(
        welcome: &Arrival,
        clock: Clock,
        first: u64,
        endpoint: Endpoint,
        deadline: Duration,
    ) -> Self {
        Self {
            origin: welcome.header.origin,
            peer: welcome.from,
            endpoint,
            clock,
            buffer: Buffer::starting_at(first),
            first,
            deadline,
            seen: Default::default(),
            next_packet: 0,
            end: None,
            last_received: welcome.at,
            last_hello: welcome.at,
        }
    }

    /// `sample` is what the packet tells of the clock, if it answers one of our Hellos.
    pub fn on_arrival(
        &mut self,
        now: Instant,
        arrival: Arrival,
        sample: Option<Sample>,
        counts: &mut ReceiverStats,
    ) -> Result<(), Refusal> {
        let carriers = self.record(now, &arrival)?;
        if let Some(sample) = sample {
            self.clock.add(sample);
            self.endpoint
                .set_path_rtt(self.clock.timeout(), self.clock.rtt());
        }
        match arrival.message {
            Message::Frames { first, frames, .. } if first + frames.len() as u64 <= self.first => {
                return Err(Refusal::Stale);
            }
            Message::Frames {
                first,
                resent,
                frames,
            } => {
                let end = first + frames.len() as u64;
                self.buffer.expect(now, end, &carriers);
                for (number, frame) in (first..).zip(frames) {
                    let is_new = self.buffer.insert(arrival.at, number, frame);
                    counts.recovered_by_fec += u64::from(is_new && number + 1 < end);
                    counts.needless_resends += u64::from(resent && !is_new);
                }
            }
            Message::Mark { next, is_end } => {
                self.buffer.expect(now, next, &carriers);
                self.end = self.end.or(is_end.then_some(next));
            }
            // In the stream's number space it may be the first packet after a gap, and so reveals it.
            Message::Welcome(welcome) if arrival.header.space == NumberSpace::Stream => {
                self.buffer.expect(now, welcome.next, &carriers);
            }
            Message::Welcome(_) => {}
            Message::Gone { before } => self.buffer.give_up_before(before),
        }
        Ok(())
    }

    /// Moves what is in order to `out`.
    pub(super) fn play(
        &mut self,
        now: Instant,
        recorder: &mut StatsRecorder,
        out: &mut VecDeque<Vec<u8>>,
    ) {
        self.buffer.expire(now, self.deadline);
        while let Some(release) = self.buffer.release() {
            match release {
                Release::Frame { arrived, frame } => {
                    recorder.on_played(now, arrived, frame.time, &self.clock);
                    out.push_back(frame.bytes);
                }
                Release::Lost(count) => recorder.counts.lost += count,
            }
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.end.is_some_and(|end| self.buffer.next() >= end)
    }

    /// From when on another sender may take its place.
    pub(super) fn replaceable_at(&self) -> Instant {
        if self.is_over() {
            self.last_received
        } else {
            self.last_received + REPLACEABLE_AFTER
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let nack = self.buffer.nack_due(self.clock.timeout(), &self.endpoint);
        let expiry = self.buffer.expiry(self.deadline);
        let times = [nack, expiry, self.hello_due(), self.endpoint.poll_timeout()];
        times.into_iter().flatten().min()
    }

    /// `time` is `now` on the clock that Hellos carry.
    pub(super) fn poll_feedback(&mut self, now: Instant, time: Duration) -> Option<Feedback> {
        let ranges = self.buffer.nack(now, self.clock.timeout(), &self.endpoint);
        if !ranges.is_empty() {
            return Some(Feedback::Nack {
                deadline: self.deadline,
                ranges,
            });
        }
        self.hello_due().filter(|&at| at <= now)?;
        self.last_hello = now;
        Some(Feedback::Hello {
            time,
            rtt: self.clock.rtt(),
        })
    }

    /// At most one more Hello goes to a sender that has stopped sending.
    fn hello_due(&self) -> Option<Instant> {
        (self.last_received > self.last_hello && self.end.is_none())
            .then(|| self.last_hello + HELLO_INTERVAL)
    }

    /// Refuses a replay, tells the endpoint, and returns the packets that this one has passed over.
    fn record(&mut self, now: Instant, arrival: &Arrival) -> Result<Range<u64>, Refusal> {
        let number = arrival.header.number;
        let is_direct = arrival.header.space == NumberSpace::Direct;
        if !self.seen[usize::from(is_direct)].insert(number) {
            return Err(Refusal::Replayed);
        }
        self.last_received = now;
        if is_direct {
            return Ok(0..0);
        }
        let skipped = self.next_packet..number;
        if number >= self.next_packet {
            self.next_packet = number + 1;
            if arrival.from != self.peer {
                self.peer = arrival.from;
                self.endpoint.on_path_changed();
            }
        }
        self.endpoint
            .on_received(now, arrival.id, Some(Packet::data(number)));
        Ok(skipped)
    }
}
