//! From the outer connection's streams and datagrams to payloads.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::queue::Queue;
use super::resequencer::Resequencer;
use super::state::{OuterConnection, OuterEvent, OuterMark, Tunnel};
use crate::connection::{Code, Error, Event, Quic};
use crate::driver::{Codepoint, Received};
use crate::tunnel::coded::{self, Message};
use crate::tunnel::extensions::Extensions;
use crate::tunnel::ip::capsule::IpCapsule;
use crate::tunnel::options::{MAX_PACKET, Options};
use crate::tunnel::payload::{Payload, memory_cost};
use crate::tunnel::template::Protocol;
use crate::tunnel::wire::{self, Capsule, Content};

/// Datagrams kept for tunnels that are not open yet: a first flight or two.
const MAX_EARLY: usize = 32;
/// How long they are kept, which is as long as a name may take to resolve.
const EARLY_TIMEOUT: Duration = Duration::from_secs(10);

/// Round trips for which a gap is held open: time for a packet to be lost three times.
const HOLD_ROUNDS: u32 = 4;
/// Under coded repair a gap holds only its own flow, so it can wait for every retransmission.
const CODED_HOLD_ROUNDS: u32 = 6;
const MAX_HOLD: Duration = Duration::from_secs(3);
/// Added for the sender's probe timeout, which waits out a delayed ACK.
const HOLD_MARGIN: Duration = Duration::from_millis(30);

/// RFC 9297, section 5.2.
const H3_DATAGRAM_ERROR: u64 = 0x33;

impl OuterConnection {
    pub fn handle_datagram(&mut self, now: Instant, datagram: Received) -> Result<(), Error> {
        let (peer, len) = (datagram.route.peer, datagram.bytes.len());
        let marks = self.quic.ecn_stats().received.ce;
        let result = self.quic.handle_datagram(now, datagram);
        if self.peer_is_proxy().is_some() {
            self.ack_delay.on_received(now, len, self.quic.rtt());
        }
        // The count rises only for a packet that is authentic and no duplicate.
        if self.quic.ecn_stats().received.ce > marks {
            self.outer_mark = OuterMark::Pending;
            self.ack_delay.on_congestion();
        }
        if let Err(error) = self.read(now) {
            log::info!("closing the connection with {peer}: {error}");
            self.quic.close(Code::GeneralProtocolError);
        }
        self.end_outer_mark();
        result
    }

    /// Opens a tunnel on a stream that `listen` was called for, or updates its extensions.
    pub fn open(&mut self, now: Instant, stream: u64, protocol: Protocol, extensions: Extensions) {
        let tunnel = self.tunnels.entry(stream).or_insert_with(|| Tunnel {
            protocol,
            may_split: false,
            sender: coded::Sender::default(),
            receiver: coded::Receiver::new(self.decoders.clone()),
            extensions,
            streams: [stream].into(),
            queue: Queue::default(),
            next_number: 0,
            resequencer: Resequencer::default(),
            last_used: now,
        });
        (tunnel.extensions, tunnel.may_split) = (extensions, extensions.coded);
        let early = self.early.drain(..);
        let (own, others): (VecDeque<_>, _) = early.partition(|&(_, id, _)| id == stream);
        self.early = others;
        for (.., content) in own {
            self.handle_content(now, stream, content);
        }
    }

    /// Lets a tunnel that has offered coding take large payloads while the answer is on its way.
    pub fn expect_coding(&mut self, stream: u64) {
        if let Some(tunnel) = self.tunnels.get_mut(&stream) {
            tunnel.may_split = true;
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.quic.handle_timeout(now);
        let due =
            |(&stream, tunnel): (&u64, &Tunnel)| (tunnel.poll_timeout()? <= now).then_some(stream);
        while let Some(stream) = self.tunnels.iter().find_map(due) {
            let tunnel = self.tunnels.get_mut(&stream).expect("it was just found");
            let is_backlogged = tunnel.queue.size() > 0;
            tunnel
                .sender
                .handle_timeout(now, is_backlogged, &mut self.recorder.counts);
            tunnel.receiver.handle_timeout(now);
            self.collect_coded(now, stream, 0);
            self.release(now, stream);
            self.release_coded(now, stream);
        }
        self.end_outer_mark();
    }

    fn read(&mut self, now: Instant) -> Result<(), Error> {
        if self.quic.is_closing() || !self.start_http()? {
            return Ok(());
        }
        while let Some((stream, event)) = self.quic.poll_event()? {
            self.handle_event(now, stream, event);
        }
        while let Ok(datagram) = self.quic.raw.dgram_recv_buf() {
            let Some((stream, rest)) = wire::split_datagram(datagram.into()) else {
                // It fails only when already closing.
                let _ = self.quic.raw.close(true, H3_DATAGRAM_ERROR, b"");
                break;
            };
            match Content::parse(rest) {
                Some(content) => self.handle_content(now, stream, content),
                None => self.recorder.counts.malformed += 1,
            }
        }
        Ok(())
    }

    fn handle_event(&mut self, now: Instant, stream: u64, event: Event) {
        match event {
            // Trailers have no pseudo-headers.
            Event::Head(head) if head.has_pseudo_headers() => {
                if head.method().is_some() && !self.streams.contains_key(&stream) {
                    self.listen(stream, stream);
                }
                self.events.push_back((stream, OuterEvent::Head(head)));
            }
            Event::Head(_) => {}
            Event::Data => self.read_capsules(now, stream),
            Event::End | Event::Reset(_) => {
                let Some(request) = self.streams.get(&stream) else {
                    return;
                };
                if matches!(event, Event::End) && !request.reader.is_between_capsules() {
                    self.recorder.counts.malformed += 1;
                    self.quic.reset(stream, Code::MessageError);
                }
                self.events.push_back((request.tunnel, OuterEvent::Ended));
            }
        }
    }

    fn read_capsules(&mut self, now: Instant, stream: u64) {
        let mut buffer = [0; 4 * MAX_PACKET];
        while let Ok(Some(len)) = self.quic.read_body(stream, &mut buffer) {
            let Some(request) = self.streams.get_mut(&stream) else {
                continue;
            };
            let (tunnel, mut contents) = (request.tunnel, Vec::new());
            let reader = &mut request.reader;
            let read = reader.read(&buffer[..len], |capsule| match capsule {
                Capsule::Datagram(content) => contents.push(content),
                Capsule::Ip(kind, value) => {
                    let capsule = IpCapsule::parse(kind, &value);
                    self.events
                        .push_back((tunnel, OuterEvent::IpCapsule(capsule)));
                }
                Capsule::RepairLimit(limit) => {
                    request.repair_limit = limit.min(Options::MAX_REPAIRS.into()) as u8;
                }
            });
            for content in contents {
                self.handle_content(now, tunnel, content);
            }
            if read.is_err() {
                self.recorder.counts.malformed += 1;
                self.close(tunnel, Code::MessageError);
                self.events.push_back((tunnel, OuterEvent::Ended));
            }
        }
    }

    fn handle_content(&mut self, now: Instant, stream: u64, mut content: Content) {
        let Some(tunnel) = self.tunnels.get_mut(&stream) else {
            return self.keep_early(now, stream, content);
        };
        tunnel.last_used = now;
        // Datagrams can overtake the response, so a client accepts extensions before it has seen them agreed.
        let expected = |agreed: bool| agreed || !self.quic.raw.is_server();
        if let Some(payload) = content.payload_mut()
            && !expected(tunnel.extensions.ecn)
        {
            payload.ecn = Codepoint::NotEct;
        }
        match content {
            Content::Plain(payload) => self.deliver(stream, payload),
            Content::Numbered(number, payload) if expected(tunnel.extensions.in_order) => {
                let until = now + HOLD_ROUNDS * self.quic.rtt() + HOLD_MARGIN;
                let before = tunnel.resequencer.size();
                let late = tunnel.resequencer.insert(number, payload, until);
                let after = tunnel.resequencer.size();
                self.account(before, after);
                match late {
                    Some(payload) => self.deliver(stream, payload),
                    None => self.release(now, stream),
                }
            }
            Content::Report(report) if tunnel.extensions.reports => {
                self.events.push_back((stream, OuterEvent::Report(report)));
            }
            Content::Coded(Message::Receipt { first, bits }) => {
                tunnel.sender.handle_receipt(first, &bits);
            }
            Content::Coded(message) if expected(tunnel.extensions.coded) => {
                if let Some(missing) = tunnel.receiver.note_arrival(&message) {
                    self.quic.raw.on_tunnel_payload(missing);
                }
                let hold = CODED_HOLD_ROUNDS * self.quic.rtt() + HOLD_MARGIN;
                let (before, counts) = (tunnel.receiver.size(), &mut self.recorder.counts);
                tunnel
                    .receiver
                    .handle(now, message, hold.min(MAX_HOLD), counts);
                let after = tunnel.receiver.size();
                self.account(before, after);
                self.release_coded(now, stream);
                if !self.owing_receipts.contains(&stream) {
                    self.owing_receipts.push(stream);
                }
            }
            Content::Numbered(..) | Content::Report(_) | Content::Coded(_) => {}
        }
    }

    fn release_coded(&mut self, now: Instant, stream: u64) {
        loop {
            let skip_gaps = self.is_over_buffer_limit();
            let Some(tunnel) = self.tunnels.get_mut(&stream) else {
                return;
            };
            let before = tunnel.receiver.size();
            let payload = tunnel.receiver.poll_payload(now, skip_gaps);
            let (after, keeps_ecn) = (tunnel.receiver.size(), tunnel.extensions.ecn);
            self.account(before, after);
            let Some(mut payload) = payload else { return };
            if !keeps_ecn && self.quic.raw.is_server() {
                payload.ecn = Codepoint::NotEct;
            }
            self.deliver(stream, payload);
        }
    }

    /// Delivers the payloads that are in order, or whose gap has timed out.
    fn release(&mut self, now: Instant, stream: u64) {
        loop {
            let skip_gaps = self.is_over_buffer_limit();
            let tunnel = self.tunnels.get_mut(&stream);
            let Some(payload) = tunnel.and_then(|tunnel| tunnel.resequencer.pop(now, skip_gaps))
            else {
                return;
            };
            self.account(memory_cost(&payload.bytes), 0);
            self.deliver(stream, payload);
        }
    }

    fn end_outer_mark(&mut self) {
        if self.outer_mark == OuterMark::Passed {
            self.outer_mark = OuterMark::None;
        }
    }

    /// Passes on a CE mark of the outer packet (RFC 6040, section 4.2). A Not-ECT payload is not
    /// dropped as it would be there, because the outer connection's controller answers the mark.
    fn deliver(&mut self, stream: u64, mut payload: Payload) {
        if self.outer_mark != OuterMark::None
            && let Some(tunnel) = self.tunnels.get(&stream)
        {
            payload.mark_congested(tunnel.protocol);
            self.outer_mark = OuterMark::Passed;
        }
        self.recorder.counts.received += 1;
        self.recorder.counts.received_bytes += payload.bytes.len() as u64;
        self.events
            .push_back((stream, OuterEvent::Payload(payload)));
    }

    /// The newest are kept, so that late datagrams of a closed tunnel cannot fill the buffer.
    fn keep_early(&mut self, now: Instant, stream: u64, content: Content) {
        self.early
            .retain(|&(since, ..)| now < since + EARLY_TIMEOUT);
        if self.early.len() == MAX_EARLY {
            self.early.pop_front();
        }
        if content.len() <= 2 * MAX_PACKET {
            self.early.push_back((now, stream, content));
        }
    }
}
