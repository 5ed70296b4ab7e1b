//! From the queues to the outer connection: round-robin scheduling, retransmission and reports.
//!
//! quiche is given only enough for its next packet, so that the queue stays where it is measured
//! and a repair can go first.

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use quiche::sidekick::DatagramFate;

use super::ack_delay::LARGE_PACKET;
use super::queue::memory_cost;
use super::state::{Datagram, MAX_BUFFERED, MIN_QUEUE, OuterConnection, OuterEvent};
use crate::connection::{Error, Quic};
use crate::driver::{Codepoint, Transmit};
use crate::tunnel::payload::Payload;
use crate::tunnel::wire::{self, Content};

/// The longest header of a DATA frame that holds one capsule.
const DATA_HEADER: usize = 5;

/// A queue holds what the outer connection sends in this time: more than the round trip of most
/// paths, which is what a loss-based sender needs to keep a link full.
const QUEUE_TIME: Duration = Duration::from_millis(300);

impl OuterConnection {
    /// Queues a payload, or drops it as a router would.
    pub fn send(&mut self, now: Instant, stream: u64, ecn: Codepoint, payload: &[u8]) {
        let (datagram_limit, rate) = (self.payload_limit(stream), self.rate());
        let over_limit = self.is_over_buffer_limit();
        let Some(tunnel) = self.tunnels.get_mut(&stream) else {
            return;
        };
        tunnel.last_used = now;
        let limit = match datagram_limit {
            Some(limit) if !tunnel.extensions.stream => limit,
            _ => wire::MAX_PAYLOAD,
        };
        let capacity = MIN_QUEUE.max(rate.bytes_in(QUEUE_TIME).0 as usize);
        if payload.len() > limit {
            self.recorder.counts.oversized += 1;
        } else if over_limit || tunnel.queue.size() >= capacity {
            self.recorder.counts.overflowed += 1;
        } else {
            tunnel.queue.push(now, Payload::copy(ecn, payload));
            self.backlogged.insert(stream);
            self.account(0, memory_cost(payload));
        }
    }

    pub fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        loop {
            self.feed(now);
            self.resume = self.hold(now);
            if self.resume.is_some() {
                return None;
            }
            let transmit = self.quic.poll_transmit(now, buffer);
            self.ack_delay.on_polled(now, transmit.map(|sent| sent.len));
            if !self.process_fates(now) || transmit.is_some() {
                return transmit;
            }
        }
    }

    /// Until when to send nothing, because no large packet can leave sooner.
    fn hold(&self, now: Instant) -> Option<Instant> {
        let until = self.ack_delay.holds_until(now)?;
        match self.pending() {
            _ if self.quic.is_closing() => None,
            ..LARGE_PACKET => Some(until),
            _ => Some(until.min(self.quic.controller()?.release_time(now)?)),
        }
    }

    /// What quiche has been given and has yet to send.
    fn pending(&self) -> usize {
        self.quic.raw.dgram_send_queue_byte_size() + self.quic.unsent() as usize
    }

    fn feed(&mut self, now: Instant) {
        if self.quic.is_closing() || self.quic.is_over() {
            return;
        }
        for stream in std::mem::take(&mut self.unfinished) {
            self.write(stream, None);
        }
        let mut passed = 0;
        while self.pending() < LARGE_PACKET {
            if let Some(datagram) = self.priority.pop_front() {
                self.send_priority(now, datagram);
            } else if passed >= self.backlogged.len() {
                return;
            } else if !self.serve_next(now) {
                passed += 1;
            }
        }
    }

    fn send_priority(&mut self, now: Instant, datagram: Datagram) {
        let Some(tunnel) = self.tunnels.get_mut(&datagram.stream) else {
            return;
        };
        if datagram.repairs > 0 {
            tunnel.queue.on_repaired(now, datagram.content.len());
            self.recorder.counts.repaired += 1;
        }
        self.send_datagram(datagram);
    }

    /// Sends one payload of the tunnel whose turn it is, unless that one is blocked.
    fn serve_next(&mut self, now: Instant) -> bool {
        let after = self.backlogged.range(self.served + 1..).next();
        let Some(&stream) = after.or(self.backlogged.first()) else {
            return false;
        };
        self.served = stream;
        let tunnel = self.tunnels.get_mut(&stream);
        let tunnel = tunnel.expect("closing ends a backlog");
        tunnel.streams.rotate_left(1);
        let capsule_stream = tunnel.streams[0];
        let held = self.quic.account().connection.get();
        if tunnel.extensions.stream
            && (self.unfinished.contains(&capsule_stream) || held >= MAX_BUFFERED)
        {
            return false;
        }
        let (mut payload, waited) = tunnel.queue.pop(now).expect("a backlog is not empty");
        if tunnel.queue.size() == 0 {
            self.backlogged.remove(&stream);
        }
        let (extensions, number) = (tunnel.extensions, tunnel.next_number);
        tunnel.next_number = number.wrapping_add(extensions.in_order.into());
        self.account(memory_cost(&payload.bytes), 0);
        self.recorder.on_sent(waited);
        if !extensions.ecn {
            payload.ecn = Codepoint::NotEct;
        }
        if extensions.stream {
            self.write(capsule_stream, Some(wire::payload_capsule(&payload).into()));
        } else if extensions.in_order {
            self.send_datagram(Datagram::new(stream, Content::Numbered(number, payload)));
        } else {
            self.send_datagram(Datagram::new(stream, Content::Plain(payload)));
        }
        if extensions.reports {
            self.report(now, stream);
        }
        true
    }

    fn report(&mut self, now: Instant, stream: u64) {
        let min_rtt = self.quic.min_rtt();
        let others = self.backlogged.len() - usize::from(self.backlogged.contains(&stream));
        let (rtt, share) = (self.quic.rtt(), self.rate() / (1 + others) as f64);
        let tunnel = self.tunnels.get_mut(&stream);
        match tunnel.and_then(|tunnel| tunnel.queue.report(now, rtt, min_rtt, share)) {
            Some(report) if self.quic.raw.is_server() => {
                self.priority
                    .push_front(Datagram::new(stream, Content::Report(report)));
            }
            Some(report) => self
                .events
                .push_back((stream, OuterEvent::OwnReport(report))),
            None => {}
        }
    }

    fn send_datagram(&mut self, datagram: Datagram) {
        let frame = datagram.content.to_datagram(datagram.stream);
        match self.quic.raw.dgram_send_buf(frame) {
            Ok(()) => self.unacked.push_back(Some(datagram)),
            Err(_) => self.recorder.counts.oversized += 1,
        }
    }

    /// Returns whether a repair has become due.
    fn process_fates(&mut self, now: Instant) -> bool {
        let before = self.priority.len();
        while let Some((serial, fate)) = self.quic.raw.poll_datagram_fate() {
            let place = serial.checked_sub(self.first_serial);
            let datagram = place.and_then(|place| self.unacked.get_mut(place as usize)?.take());
            if let Some(datagram) = &datagram
                && let Some(tunnel) = self.tunnels.get_mut(&datagram.stream)
            {
                tunnel.queue.on_acked_or_lost(now, datagram.content.len());
            }
            match (datagram, fate) {
                (Some(datagram), DatagramFate::Lost) => self.handle_loss(datagram),
                (Some(_), DatagramFate::Discarded) => self.recorder.counts.oversized += 1,
                _ => {}
            }
        }
        while let Some(None) = self.unacked.front() {
            self.unacked.pop_front();
            self.first_serial += 1;
        }
        self.priority.len() > before
    }

    fn handle_loss(&mut self, mut datagram: Datagram) {
        let stream = &datagram.stream;
        let found = self.tunnels.get(stream).zip(self.streams.get(stream));
        match (found, &datagram.content) {
            // The next report will be fresher than a repair.
            (None, _) | (_, Content::Report(_)) => {}
            (Some((tunnel, request)), _)
                if tunnel.extensions.repair && datagram.repairs < request.repair_limit =>
            {
                datagram.repairs += 1;
                self.priority.push_back(datagram);
            }
            _ => self.recorder.counts.lost += 1,
        }
    }

    /// Writes as much as fits of a stream's capsule. A new one is given only after the last is whole.
    fn write(&mut self, stream: u64, capsule: Option<Bytes>) {
        let Some(request) = self.streams.get_mut(&stream) else {
            return;
        };
        if let Some(capsule) = capsule {
            request.unwritten = capsule;
        }
        // Only what fits is written, because quiche sends DATA_BLOCKED for a refused write.
        let written: Result<_, Error> = self.quic.capacity(stream).and_then(|capacity| {
            let fits = capacity.saturating_sub(DATA_HEADER);
            match request.unwritten.slice(..fits.min(request.unwritten.len())) {
                part if part.is_empty() => Ok(None),
                part => self.quic.send_body(stream, part, false),
            }
        });
        match written {
            Ok(len) => request.unwritten.advance(len.unwrap_or(0)),
            // The peer sent STOP_SENDING. The tunnel ends when the peer closes its own direction.
            Err(_) => request.unwritten.clear(),
        }
        if !request.unwritten.is_empty() {
            self.unfinished.insert(stream);
        }
    }
}

impl Datagram {
    fn new(stream: u64, content: Content) -> Self {
        Self {
            stream,
            content,
            repairs: 0,
        }
    }
}
