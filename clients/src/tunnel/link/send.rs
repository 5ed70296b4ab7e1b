//! From the queues to the outer connection: taking turns, repairing and reporting.
//!
//! quiche is given only enough for its next packet, so that the queue stays where it is measured
//! and a repair can go first.

use std::time::Instant;

use bytes::{Buf, Bytes};
use quiche::sidekick::DatagramFate;

use super::bundle::LARGE;
use super::queue::charge;
use super::{Link, MAX_BUFFERED, News};
use crate::connection::Quic;
use crate::tunnel::wire::{self, Content};
use crate::{Codepoint, Error, Transmit};

/// The longest header of a DATA frame that holds one capsule.
const DATA_HEADER: usize = 5;

/// A datagram that may have to be sent again.
pub(super) struct Offer {
    stream: u64,
    content: Content,
    repairs: u8,
}

impl Link {
    pub(in crate::tunnel) fn poll_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        loop {
            self.feed(now);
            self.resume = self.hold(now);
            if self.resume.is_some() {
                return None;
            }
            let transmit = self.quic.poll_transmit(now, buffer);
            self.bundler.on_polled(now, transmit.map(|sent| sent.len));
            if !self.settle_offers(now) || transmit.is_some() {
                return transmit;
            }
        }
    }

    /// Until when to send nothing, because no large packet can leave sooner.
    fn hold(&self, now: Instant) -> Option<Instant> {
        let until = self
            .bundler
            .holds_until(now)
            .filter(|_| !self.quic.is_closing())?;
        match self.pending() {
            ..LARGE => Some(until),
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
        while self.pending() < LARGE {
            if let Some(offer) = self.urgent.pop_front() {
                self.send_urgent(now, offer);
            } else if passed >= self.backlogged.len() {
                return;
            } else if !self.serve_next(now) {
                passed += 1;
            }
        }
    }

    fn send_urgent(&mut self, now: Instant, offer: Offer) {
        let Some(tunnel) = self.tunnels.get_mut(&offer.stream) else {
            return;
        };
        if offer.repairs > 0 {
            tunnel.queue.on_repaired(now, offer.content.len());
            self.meter.counts.repaired += 1;
        }
        self.offer(offer);
    }

    /// Sends one payload of the tunnel whose turn it is, unless that one is blocked.
    fn serve_next(&mut self, now: Instant) -> bool {
        let after = self.backlogged.range(self.served + 1..).next();
        let Some(&stream) = after.or(self.backlogged.first()) else {
            return false;
        };
        self.served = stream;
        let tunnel = self
            .tunnels
            .get_mut(&stream)
            .expect("closing ends a backlog");
        tunnel.lanes.rotate_left(1);
        let lane = tunnel.lanes[0];
        let held = self.quic.held().connection.get();
        if tunnel.terms.stream && (self.unfinished.contains(&lane) || held >= MAX_BUFFERED) {
            return false;
        }
        let (mut payload, waited) = tunnel.queue.pop(now).expect("a backlog is not empty");
        if tunnel.queue.size() == 0 {
            self.backlogged.remove(&stream);
        }
        let (terms, number) = (tunnel.terms, tunnel.next_number);
        tunnel.next_number = number.wrapping_add(terms.in_order.into());
        self.account(charge(&payload.bytes), 0);
        self.meter.on_sent(waited);
        if !terms.ecn {
            payload.ecn = Codepoint::NotEct;
        }
        if terms.stream {
            self.write(lane, Some(wire::payload_capsule(&payload).into()));
        } else {
            self.offer(Offer::new(
                stream,
                match terms.in_order {
                    true => Content::Numbered(number, payload),
                    false => Content::Plain(payload),
                },
            ));
        }
        if terms.reports {
            self.report(now, stream);
        }
        true
    }

    fn report(&mut self, now: Instant, stream: u64) {
        let path = self.quic.raw.path_stats().find(|path| path.active);
        let least_rtt = path.and_then(|path| path.min_rtt).unwrap_or_default();
        let rivals = self.backlogged.len() - usize::from(self.backlogged.contains(&stream));
        let (rtt, share) = (self.quic.rtt(), self.rate() / (1 + rivals) as f64);
        let tunnel = self.tunnels.get_mut(&stream);
        match tunnel.and_then(|tunnel| tunnel.queue.report(now, rtt, least_rtt, share)) {
            Some(report) if self.quic.raw.is_server() => {
                self.urgent
                    .push_front(Offer::new(stream, Content::Report(report)));
            }
            Some(report) => self.news.push_back((stream, News::OwnReport(report))),
            None => {}
        }
    }

    fn offer(&mut self, offer: Offer) {
        match self
            .quic
            .raw
            .dgram_send_buf(offer.content.to_datagram(offer.stream))
        {
            Ok(()) => self.offers.push_back(Some(offer)),
            Err(_) => self.meter.counts.oversized += 1,
        }
    }

    /// Returns whether a repair has become due.
    fn settle_offers(&mut self, now: Instant) -> bool {
        let before = self.urgent.len();
        while let Some((serial, fate)) = self.quic.raw.poll_datagram_fate() {
            let place = serial.checked_sub(self.first_serial);
            let offer = place.and_then(|place| self.offers.get_mut(place as usize)?.take());
            if let Some(offer) = &offer
                && let Some(tunnel) = self.tunnels.get_mut(&offer.stream)
            {
                tunnel.queue.on_settled(now, offer.content.len());
            }
            match (offer, fate) {
                (Some(offer), DatagramFate::Lost) => self.handle_loss(offer),
                (Some(_), DatagramFate::Discarded) => self.meter.counts.oversized += 1,
                _ => {}
            }
        }
        while let Some(None) = self.offers.front() {
            self.offers.pop_front();
            self.first_serial += 1;
        }
        self.urgent.len() > before
    }

    fn handle_loss(&mut self, mut offer: Offer) {
        let found = self
            .tunnels
            .get(&offer.stream)
            .zip(self.lanes.get(&offer.stream));
        match (found, &offer.content) {
            // The next report will be fresher than a repair.
            (None, _) | (_, Content::Report(_)) => {}
            (Some((tunnel, lane)), _)
                if tunnel.terms.repair && offer.repairs < lane.repair_limit =>
            {
                offer.repairs += 1;
                self.urgent.push_back(offer);
            }
            _ => self.meter.counts.lost += 1,
        }
    }

    /// Writes as much as fits of a lane's capsule. A new one is given only after the last is whole.
    fn write(&mut self, stream: u64, capsule: Option<Bytes>) {
        let Some(lane) = self.lanes.get_mut(&stream) else {
            return;
        };
        if let Some(capsule) = capsule {
            lane.unwritten = capsule;
        }
        // Only what fits, since quiche answers a refused write with a BLOCKED frame.
        let written: Result<_, Error> = self.quic.capacity(stream).and_then(|capacity| {
            match capacity
                .saturating_sub(DATA_HEADER)
                .min(lane.unwritten.len())
            {
                0 => Ok(None),
                len => self
                    .quic
                    .send_body(stream, lane.unwritten.slice(..len), false),
            }
        });
        match written {
            Ok(len) => lane.unwritten.advance(len.unwrap_or(0)),
            // The peer stopped the stream. It says why, or ends its own half, in due course.
            Err(_) => lane.unwritten.clear(),
        }
        if !lane.unwritten.is_empty() {
            self.unfinished.insert(stream);
        }
    }
}

impl Offer {
    fn new(stream: u64, content: Content) -> Self {
        Self {
            stream,
            content,
            repairs: 0,
        }
    }
}
