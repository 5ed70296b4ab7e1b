//! From the queues to the outer connection: round-robin scheduling and reports.
//!
//! quiche is given only enough for its next packet, so that the queue stays where it is measured
//! and a repair can go first.

use std::time::Instant;

use bytes::{Buf, Bytes};
use sidekick_congestion::Phase;

use super::ack_delay::LARGE_PACKET;
use super::flow_queues::Dequeued;
use super::state::{Datagram, MAX_BUFFERED, OuterConnection, OuterEvent, Tunnel};
use crate::connection::{Error, Quic};
use crate::driver::{Codepoint, Transmit};
use crate::tunnel::payload::memory_cost;
use crate::tunnel::template::Protocol;
use crate::tunnel::wire::{self, Content};

/// The longest header of a DATA frame that holds one capsule.
const DATA_HEADER: usize = 5;

impl OuterConnection {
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
            // Where the tunnel manages the queue, inner senders go by delay, so payloads do not wait.
            1..LARGE_PACKET if self.tunnels.values().any(Tunnel::has_aqm) => None,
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
        for stream in self.owing_receipts.drain(..) {
            let tunnel = self.tunnels.get_mut(&stream);
            if let Some(receipt) = tunnel.and_then(|tunnel| tunnel.receiver.poll_receipt()) {
                self.priority
                    .push_front(Datagram::new(stream, Content::Coded(receipt)));
            }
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
        let rtt = self.quic.rtt();
        let tunnel = self.tunnels.get_mut(&stream);
        let tunnel = tunnel.expect("closing ends a backlog");
        tunnel.streams.rotate_left(1);
        let (extensions, capsule_stream) = (tunnel.extensions, tunnel.streams[0]);
        if extensions.stream && !self.takes_capsule(capsule_stream) {
            return false;
        }
        let tunnel = self.tunnels.get_mut(&stream).expect("it was just there");
        let next = tunnel.queue.pop(now, rtt);
        if tunnel.queue.size() == 0 {
            self.backlogged.remove(&stream);
        }
        let Some(mut next) = next else {
            return false;
        };
        if !extensions.ecn {
            next.payload.ecn = Codepoint::NotEct;
        }
        let (protocol, has_aqm) = (tunnel.protocol, tunnel.has_aqm());
        self.account(memory_cost(&next.payload.bytes), 0);
        // A queue that the outer slow start is about to outgrow is no congestion.
        let is_starting = self
            .quic
            .controller()
            .is_some_and(|it| it.phase() == Phase::SlowStart);
        if next.is_congested && has_aqm && !is_starting {
            log::debug!("a flow's queue has stood at {:?}", next.waited);
            if !next.payload.mark_congested(protocol) {
                self.recorder.counts.aqm_dropped += 1;
                return true;
            }
            self.recorder.counts.aqm_marked += 1;
        }
        self.recorder.on_sent(next.payload.bytes.len(), next.waited);
        self.send_payload(now, stream, capsule_stream, next);
        if extensions.reports {
            self.report(now, stream);
        }
        true
    }

    fn takes_capsule(&self, stream: u64) -> bool {
        !self.unfinished.contains(&stream) && self.quic.account().connection.get() < MAX_BUFFERED
    }

    fn send_payload(&mut self, now: Instant, stream: u64, capsule_stream: u64, next: Dequeued) {
        let Dequeued {
            payload,
            mut flow,
            waited,
            ..
        } = next;
        let (len, tunnel) = (payload.bytes.len(), &self.tunnels[&stream]);
        let extensions = tunnel.extensions;
        if extensions.coded {
            let (path, limit) = (self.conditions(now), self.segment_limit(stream));
            // A TECC sender waits for retransmissions and keeps the link full, as a long queue does.
            let waited = match extensions.reports {
                true => path.rtt,
                false => waited + self.path_queue(),
            };
            flow.is_ordered &= extensions.in_order;
            let tunnel = self.tunnels.get_mut(&stream).expect("it was just there");
            tunnel
                .sender
                .push(&path, (payload, flow), waited, limit.unwrap_or(len));
            return self.collect_coded(now, stream, len);
        }
        let limit = self.payload_limit(stream).filter(|_| !extensions.stream);
        match limit {
            Some(limit) if len <= limit => {
                let tunnel = self.tunnels.get_mut(&stream).expect("it was just there");
                let number = tunnel.next_number;
                tunnel.next_number = number.wrapping_add(extensions.in_order.into());
                let content = match extensions.in_order {
                    true => Content::Numbered(number, payload),
                    false => Content::Plain(payload),
                };
                self.send_datagram(Datagram::new(stream, content));
            }
            Some(limit) if tunnel.protocol == Protocol::Udp && !tunnel.may_split => {
                self.drop_oversized(now, len, limit);
            }
            // What had to be accepted and fits no datagram travels as a capsule too.
            _ if self.takes_capsule(capsule_stream) => {
                self.write(capsule_stream, Some(wire::payload_capsule(&payload).into()));
            }
            _ => self.recorder.counts.overflowed += 1,
        }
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
            Err(_) => {
                // The path has shrunk since it was made, so it is given up.
                self.recorder.counts.oversized += 1;
                if let Content::Coded(message) = &datagram.content
                    && let Some(tunnel) = self.tunnels.get_mut(&datagram.stream)
                {
                    tunnel.sender.handle_fate(message, false);
                }
            }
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
