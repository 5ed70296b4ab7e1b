//! Takes each captured frame to the gateway, and the gateway's datagrams to the injector.

use std::time::Instant;

use sidekick_protocol::proxy::Flow;

use crate::capture::{Captured, Clock, Direction, FlowSelector, Injector, Reader, filter};
use crate::frame::{Link, Parser};
use crate::stats::{CaptureStats, MalformedStats};
use crate::{Datagram, Ecn, Gateway, Transmit};

pub struct Handler {
    pub clock: Clock,
    pub parser: Parser,
    pub gateway: Gateway<Link>,
    pub output: Output,
    pub counts: CaptureStats,
    pub malformed: MalformedStats,
}

/// Where the gateway's datagrams go.
pub struct Output {
    pub injector: Injector,
    pub selector: FlowSelector,
}

impl Reader for Handler {
    fn look_ahead<'a>(&self, frames: impl Iterator<Item = Captured<'a>>) {
        self.gateway.prefetch(frames.filter_map(|captured| {
            let (source, destination) = self.parser.addresses(&captured.frame?)?;
            let (endpoint, peer) = match captured.direction {
                Direction::FromEndpoint => (source, destination),
                Direction::ToEndpoint => (destination, source),
            };
            Some(Flow { endpoint, peer })
        }));
    }

    fn read(&mut self, captured: &Captured<'_>) {
        let now = self.clock.advance_to(captured.time);
        self.counts.frames += 1;
        let Some(frame) = &captured.frame else {
            return self.handle_missed(1);
        };
        let packet = match self.parser.parse(now, frame) {
            Ok(Some(packet)) => packet,
            Ok(None) => return self.counts.fragments += 1,
            Err(cause) => return self.malformed.count(cause),
        };
        self.counts.split_frames += u64::from(packet.is_split());
        for payload in packet.payloads() {
            let datagram = Datagram {
                source: packet.source,
                destination: packet.destination,
                payload,
            };
            let (gateway, link) = (&mut self.gateway, packet.link);
            if captured.direction == Direction::FromEndpoint {
                self.counts.from_endpoint += 1;
                let send = &mut self.output.sender(now);
                gateway.handle_from_endpoint_with_ecn(now, datagram, link, send);
                continue;
            }
            self.counts.to_endpoint += 1;
            if packet.destination.ip().is_multicast() {
                gateway.handle_to_group_with_ecn(now, datagram, packet.ecn, link);
            } else {
                let went_by = |own: &Link| own.is_reached_by(&link);
                gateway.handle_to_link_with_ecn(now, datagram, packet.ecn, went_by);
            }
        }
    }
}

impl Handler {
    pub fn handle_missed(&mut self, frames: u64) {
        if frames > 0 {
            self.counts.missed += frames;
            self.counts.gaps += 1;
            self.gateway.handle_capture_gap();
        }
    }

    pub fn handle_timeout(&mut self) {
        let now = self.clock.now();
        self.gateway
            .handle_timeout_with_ecn(now, &mut self.output.sender(now));
        self.output
            .selector
            .want_multicast(self.gateway.has_groups());
    }
}

impl Output {
    fn sender(&mut self, now: Instant) -> impl FnMut(Transmit<'_, Link>, Ecn) {
        move |transmit, ecn| {
            let key = filter::key(transmit.source, transmit.destination);
            self.selector.on_sent(now, key);
            self.injector.push(&transmit, ecn);
        }
    }
}
