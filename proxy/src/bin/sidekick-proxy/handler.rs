//! The part of a worker that acts on a frame while the capture lends it out.

use std::time::Instant;

use sidekick_protocol::proxy::Flow;
use sidekick_proxy::{Datagram, Ecn, Gateway, Transmit};

use crate::clock::Clock;
use crate::frame::{Link, Parser};
use crate::interest::Interest;
use crate::packet::{Captured, Direction, Injector, Reader, filter};
use crate::stats::{CaptureStats, MalformedStats};

pub struct Handler {
    pub clock: Clock,
    pub parser: Parser,
    pub gateway: Gateway<Link>,
    pub outlet: Outlet,
    pub counts: CaptureStats,
    pub malformed: MalformedStats,
}

/// Where the gateway's datagrams go.
pub struct Outlet {
    pub injector: Injector,
    pub interest: Interest,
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
            match captured.direction {
                Direction::FromEndpoint => {
                    self.counts.from_endpoint += 1;
                    let send = &mut |transmit: Transmit<'_, Link>, ecn| {
                        self.outlet.send(now, &transmit, ecn)
                    };
                    self.gateway
                        .handle_from_endpoint_with_ecn(now, datagram, packet.link, send);
                }
                Direction::ToEndpoint => {
                    self.counts.to_endpoint += 1;
                    if packet.destination.ip().is_multicast() {
                        self.gateway.handle_to_group_with_ecn(
                            now,
                            datagram,
                            packet.ecn,
                            packet.link,
                        );
                    } else {
                        let went_by = |link: &Link| link.is_reached_by(&packet.link);
                        self.gateway
                            .handle_to_link_with_ecn(now, datagram, packet.ecn, went_by);
                    }
                }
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
            .handle_timeout_with_ecn(now, &mut |transmit, ecn| {
                self.outlet.send(now, &transmit, ecn)
            });
        (self.outlet.interest).want_multicast(self.gateway.has_groups());
    }
}

impl Outlet {
    fn send(&mut self, now: Instant, transmit: &Transmit<'_, Link>, ecn: Ecn) {
        let key = filter::key(transmit.source, transmit.destination);
        self.interest.on_sent(now, key);
        self.injector.push(transmit, ecn);
    }
}
