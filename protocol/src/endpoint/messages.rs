//! The endpoint's messages: who handles each that arrives, and which is sent next.

use std::time::Instant;

use super::deadline::is_due;
use super::discovery::Discovery;
use super::session::Session;
use super::{Endpoint, Transmit};
use crate::wire::{Kind, Listing, Manifest, Message, Report, Services, SymbolPart, Verdict};
use crate::{Ecn, Rejected, Status};

impl Endpoint {
    /// Handles a datagram for which [`is_message`](crate::is_message) holds. One that is rejected
    /// is counted and changes nothing; it could, once in millions, be the base protocol's.
    pub fn handle_message(&mut self, now: Instant, payload: &[u8]) -> Result<(), Rejected> {
        self.handle_message_with_ecn(now, payload, Ecn::NotEct)
    }

    /// The same, with the codepoint in the datagram's IP header, for
    /// [`ecn_to_report`](Self::ecn_to_report).
    pub fn handle_message_with_ecn(
        &mut self,
        now: Instant,
        payload: &[u8],
        ecn: Ecn,
    ) -> Result<(), Rejected> {
        let message = Message::parse(payload);
        // The peer may be looking for a proxy of its own.
        if message.is_ok_and(|message| matches!(message.header.kind, Kind::Discover | Kind::Open)) {
            return Ok(());
        }
        let outcome = message.and_then(|message| match message.header.kind {
            Kind::Offer => self.on_offer(now, message),
            Kind::Accept => self.on_accept(now, message),
            Kind::Report | Kind::Verdict => self.on_session_message(now, message),
            Kind::Manifest => self.on_manifest(now, message),
            Kind::Listing | Kind::Symbol => self.on_listing(now, message, ecn),
            _ => Err(Rejected::Unexpected),
        });
        self.receiver.release(now);
        if outcome.is_ok() {
            self.stats.messages_received += 1;
            self.stats.message_bytes_received += payload.len() as u64;
        } else {
            self.stats.messages_rejected += 1;
        }
        outcome
    }

    /// Writes the next message that is due into `out`. Send it in order with the base datagrams.
    ///
    /// A message too large for `out` is dropped, which cannot happen if `out` holds
    /// [`MAX_MESSAGE_SIZE`](crate::MAX_MESSAGE_SIZE) bytes.
    pub fn poll_transmit(&mut self, now: Instant, out: &mut [u8]) -> Option<Transmit> {
        if self.outgoing.is_empty() {
            self.build_message(now);
        }
        let len = self.outgoing.len();
        if len == 0 || len > out.len() {
            self.outgoing.clear();
            return None;
        }
        out[..len].copy_from_slice(&self.outgoing);
        self.outgoing.clear();
        self.stats.messages_sent += 1;
        self.stats.message_bytes_sent += len as u64;
        let to = self.outgoing_to;
        Some(Transmit { len, to })
    }

    fn build_message(&mut self, now: Instant) {
        let sequence = self.sequence.wrapping_add(1);
        let out = &mut self.outgoing;
        if let Some(discovery) = self.discovery.as_mut().filter(|d| is_due(d.due(), now)) {
            let coding = self.receiver.coding(&self.path);
            discovery.write(now, sequence, &self.settings, coding, &self.path, out);
            self.outgoing_to = None;
        } else if let Some(session) = &mut self.session {
            if is_due(self.receiver.eack_due(&self.path), now) {
                self.receiver
                    .write_request(now, session.id, &self.path, out);
                self.outgoing_to = session.seal_request(now, out);
                return;
            }
            let wanted = self.sender.control_due(&self.path);
            if !is_due(session.control_due(wanted, &self.path), now) {
                return;
            }
            self.sender
                .write_control(session.id, sequence, &self.path, out);
            self.outgoing_to = session.seal_control(now, sequence, out);
        } else {
            return;
        }
        self.sender.mark(now, sequence);
        self.sequence = sequence;
    }

    fn on_offer(&mut self, now: Instant, message: Message<'_>) -> Result<(), Rejected> {
        let discovery = self.discovery.as_mut().ok_or(Rejected::Unexpected)?;
        let wanted = Services::of(self.settings.assist, self.settings.coding);
        let (rtt, services) = discovery.on_offer(now, message, wanted)?;
        // A proxy makes no offer while it has a session for the flow, so ours is gone.
        self.session = None;
        self.path.forget_near();
        self.path.on_near_sample(rtt);
        self.receiver.prepare(now, services.coding, &self.path);
        if services.robin {
            self.sender.start();
        } else {
            self.sender.stop();
        }
        Ok(())
    }

    fn on_accept(&mut self, now: Instant, message: Message<'_>) -> Result<(), Rejected> {
        let discovery = self.discovery.as_mut().ok_or(Rejected::Unexpected)?;
        let accepted = discovery.on_accept(now, message).inspect_err(|&error| {
            if error == Rejected::Forged {
                // The failed key agreement consumed our key share.
                *discovery = Discovery::again(now);
            }
        })?;
        self.discovery = None;
        self.path.on_near_sample(accepted.rtt);
        if accepted.services.robin {
            self.sender.count_from(accepted.first_open);
        } else {
            self.sender.stop();
        }
        if accepted.services.packrat {
            self.receiver.start(now, accepted.services.coding);
        } else {
            self.receiver.stop();
        }
        self.session = Some(Session::new(now, message.header.session, accepted));
        self.status = Status::Assisted;
        self.stats.sessions += 1;
        log::debug!("a proxy has accepted session {}", message.header.session);
        Ok(())
    }

    fn on_manifest(&mut self, now: Instant, message: Message<'_>) -> Result<(), Rejected> {
        self.admit(now, message)?;
        let manifest = Manifest::read(message.body)?;
        self.receiver.on_manifest(now, manifest, &self.path);
        Ok(())
    }

    fn on_listing(&mut self, now: Instant, message: Message<'_>, ecn: Ecn) -> Result<(), Rejected> {
        self.admit(now, message)?;
        let (listing, rest) = Listing::read(message.body)?;
        let is_symbol = message.header.kind == Kind::Symbol;
        let part = is_symbol.then(|| SymbolPart::read(rest)).transpose()?;
        if is_symbol && ecn == Ecn::Ce {
            self.marks.add(now, &self.path);
        }
        if listing.answer.is_some() {
            self.on_answered(now);
        }
        let epoch = message.header.epoch;
        self.receiver
            .on_listing(now, epoch, &listing, part.as_ref(), &mut self.path);
        Ok(())
    }

    /// Checks a message of the session, and counts those that were lost just before it.
    fn admit(&mut self, now: Instant, message: Message<'_>) -> Result<(), Rejected> {
        let session = self.session.as_mut().ok_or(Rejected::Unexpected)?;
        let missed = session.admit(message)?;
        self.sender.on_message(missed);
        self.receiver.on_message(now, missed);
        if let Some(added) = session.added_usage(message) {
            match message.header.kind {
                Kind::Report => self.sender.on_usage(now, added),
                _ => self.receiver.on_usage(now, added),
            }
        }
        Ok(())
    }

    fn on_answered(&mut self, now: Instant) {
        let Some(session) = &mut self.session else {
            return;
        };
        session.on_answered();
        if self.status == Status::Silent {
            log::debug!("the proxy answers again");
            self.status = Status::Assisted;
            self.discovery = None;
            if session.services.packrat {
                self.receiver.resume(now);
            }
        }
    }

    fn on_session_message(&mut self, now: Instant, message: Message<'_>) -> Result<(), Rejected> {
        self.admit(now, message)?;
        self.on_answered(now);
        let epoch = message.header.epoch;
        if message.header.kind == Kind::Report {
            let report = Report::read(message.body)?;
            if let Some(session) = &mut self.session
                && let Some(rtt) = session.on_report(now, &report)
            {
                self.path.on_near_sample(rtt);
            }
            self.sender.on_report(now, epoch, &report, &mut self.path)
        } else {
            let verdict = Verdict::read(message.body)?;
            self.receiver
                .on_verdict(now, message.header, &verdict, &mut self.path);
            Ok(())
        }
    }
}
