//! From the outer connection's streams and datagrams to payloads.

use std::time::{Duration, Instant};

use super::{Link, News};
use crate::connection::{Code, Event, Quic};
use crate::tunnel::payload::Payload;
use crate::tunnel::wire::{self, Capsule, Content};
use crate::tunnel::{MAX_PACKET, Options};
use crate::{Codepoint, Error, Route};

/// Datagrams kept for tunnels that are not open yet: a first flight or two.
const MAX_EARLY: usize = 32;
/// How long they are kept, which is as long as a name may take to resolve.
const EARLY_LIFE: Duration = Duration::from_secs(10);

/// Round trips for which a gap is held open: time for a packet to be lost three times.
const HOLD_ROUNDS: u32 = 4;
/// Added for the sender's probe timeout, which waits out a delayed ACK.
const HOLD_MARGIN: Duration = Duration::from_millis(30);

/// RFC 9297, section 5.2.
const H3_DATAGRAM_ERROR: u64 = 0x33;

/// A CE mark on its way from an outer packet to the payloads. Where that packet yields none, as
/// behind a gap in a stream, the next that does passes it on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OuterMark {
    None,
    Waiting,
    /// The packet being read has given it to a payload, and gives it to its others too.
    Passed,
}

impl Link {
    pub(in crate::tunnel) fn handle_datagram(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) -> Result<(), Error> {
        let marks = self.quic.ecn_stats().received.ce;
        let result = self.quic.handle_datagram(now, route, ecn, payload);
        if self.peer_is_proxy().is_some() {
            self.bundler
                .on_received(now, payload.len(), self.quic.rtt());
        }
        // The count rises only for a packet that is authentic and no duplicate.
        if self.quic.ecn_stats().received.ce > marks {
            self.outer_mark = OuterMark::Waiting;
            self.bundler.on_congestion();
        }
        if let Err(error) = self.read(now) {
            log::info!("closing the connection with {}: {error}", route.peer);
            self.quic.close(Code::GeneralProtocolError);
        }
        if self.outer_mark == OuterMark::Passed {
            self.outer_mark = OuterMark::None;
        }
        result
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
            if let Some(content) = Content::parse(rest) {
                self.handle_content(now, stream, content);
            }
        }
        Ok(())
    }

    fn handle_event(&mut self, now: Instant, stream: u64, event: Event) {
        match event {
            // Trailers have no pseudo-headers.
            Event::Head(head) if head.fields().any(|(name, _)| name.starts_with(b":")) => {
                if head.method().is_some() && !self.lanes.contains_key(&stream) {
                    self.listen(stream, stream);
                }
                self.news.push_back((stream, News::Head(head)));
            }
            Event::Head(_) => {}
            Event::Data => self.read_capsules(now, stream),
            Event::End | Event::Reset(_) => {
                let Some(lane) = self.lanes.get(&stream) else {
                    return;
                };
                if matches!(event, Event::End) && !lane.reader.is_between_capsules() {
                    self.quic.reset(stream, Code::MessageError);
                }
                self.news.push_back((lane.tunnel, News::Ended));
            }
        }
    }

    fn read_capsules(&mut self, now: Instant, stream: u64) {
        let mut buffer = [0; 4 * MAX_PACKET];
        while let Ok(Some(len)) = self.quic.read_body(stream, &mut buffer) {
            let Some(lane) = self.lanes.get_mut(&stream) else {
                continue;
            };
            let (tunnel, mut contents) = (lane.tunnel, Vec::new());
            let read = lane.reader.read(&buffer[..len], |capsule| match capsule {
                Capsule::Datagram(content) => contents.push(content),
                Capsule::RepairLimit(limit) => {
                    lane.repair_limit = limit.min(Options::MAX_REPAIRS.into()) as u8;
                }
            });
            for content in contents {
                self.handle_content(now, tunnel, content);
            }
            if read.is_err() {
                self.close(tunnel, Code::MessageError);
                self.news.push_back((tunnel, News::Ended));
            }
        }
    }

    pub(super) fn handle_content(&mut self, now: Instant, stream: u64, mut content: Content) {
        if let Some(payload) = content.payload_mut()
            && self.outer_mark != OuterMark::None
        {
            payload.mark_congested();
            self.outer_mark = OuterMark::Passed;
        }
        let Some(tunnel) = self.tunnels.get_mut(&stream) else {
            return self.keep_early(now, stream, content);
        };
        tunnel.last_used = now;
        // A client sends plainly until it has the answer, and so has not noted all its terms.
        let expected = |agreed: bool| agreed || !self.quic.raw.is_server();
        if let Some(payload) = content.payload_mut()
            && !expected(tunnel.terms.ecn)
        {
            payload.ecn = Codepoint::NotEct;
        }
        match content {
            Content::Plain(payload) => self.deliver(stream, payload),
            Content::Numbered(number, payload) if expected(tunnel.terms.in_order) => {
                let until = now + HOLD_ROUNDS * self.quic.rtt() + HOLD_MARGIN;
                let before = tunnel.order.size();
                let late = tunnel.order.insert(number, payload, until);
                let after = tunnel.order.size();
                self.account(before, after);
                match late {
                    Some(payload) => self.deliver(stream, payload),
                    None => self.release(now, stream),
                }
            }
            Content::Report(report) if tunnel.terms.reports => {
                self.news.push_back((stream, News::Report(report)));
            }
            Content::Numbered(..) | Content::Report(_) => {}
        }
    }

    /// Delivers the payloads whose turn has come.
    pub(super) fn release(&mut self, now: Instant, stream: u64) {
        loop {
            let hurry = self.is_crowded();
            let tunnel = self.tunnels.get_mut(&stream);
            let Some(payload) = tunnel.and_then(|tunnel| tunnel.order.pop(now, hurry)) else {
                return;
            };
            self.account(super::queue::charge(&payload.bytes), 0);
            self.deliver(stream, payload);
        }
    }

    fn deliver(&mut self, stream: u64, payload: Payload) {
        self.meter.counts.received += 1;
        self.news.push_back((stream, News::Payload(payload)));
    }

    /// The newest are kept, so that stragglers of a closed tunnel cannot crowd them out.
    fn keep_early(&mut self, now: Instant, stream: u64, content: Content) {
        self.early.retain(|&(since, ..)| now < since + EARLY_LIFE);
        if self.early.len() == MAX_EARLY {
            self.early.pop_front();
        }
        if content.len() <= 2 * MAX_PACKET {
            self.early.push_back((now, stream, content));
        }
    }
}
