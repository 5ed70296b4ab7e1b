//! Answers a session's Controls, eACKs and Feedbacks, once they have proved authentic.

use std::time::Instant;

use super::Session;
use crate::Rejected;
use crate::proxy::Scratch;
use crate::proxy::effort::Effort;
use crate::proxy::ledger::Exchange;
use crate::proxy::member::Shared;
use crate::proxy::outbox::Outbox;
use crate::proxy::packrat::Packrat;
use crate::proxy::repairer::CodedExchange;
use crate::wire::{Control, Eack, Feedback, Header, Kind, Message, Outcome, Verdict};

impl Session {
    pub(super) fn on_control(
        &mut self,
        now: Instant,
        message: Message<'_>,
        direct: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) -> Result<(), Rejected> {
        let control = Control::read(message.body)?;
        self.newest_control.admit(message.header.sequence)?;
        scratch.effort = Some(Effort::default());
        self.reporter.on_control(
            message.header.epoch,
            self.newest_control.echo(),
            direct,
            control,
        );
        self.report(now, true, scratch, send);
        Ok(())
    }

    pub(super) fn report(
        &mut self,
        now: Instant,
        answer: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) {
        self.next_header(Kind::Report, self.reporter.epoch())
            .begin(&mut scratch.message);
        self.reporter
            .write_report(now, answer, &mut scratch.message);
        self.key.seal(&mut scratch.message);
        self.stats.reports += 1;
        send(&scratch.message);
    }

    pub(super) fn on_eack(
        &mut self,
        now: Instant,
        message: Message<'_>,
        group: Option<Shared<'_>>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) -> Result<(), Rejected> {
        let eack = Eack::read(message.body)?;
        self.newest_eack.admit(message.header.sequence)?;
        scratch.effort = Some(Effort::default());
        self.round_trip = self.round_trip.min(eack.timeout.as_micros() as u32);
        let header = self.next_header(Kind::Verdict, message.header.epoch);
        let exchange = Exchange {
            now,
            epoch: header.epoch,
            eack: &eack,
            verdict: header.sequence as u16,
        };
        let (outcome, repairs) = self.packrat.on_eack(exchange, group, scratch, send)?;
        let verdict = Verdict {
            outcome,
            echo: self.newest_eack.echo(),
            losses: self.stats().losses as u16,
            repairs,
            answers: &scratch.answers,
        };
        self.stats.eacks += 1;
        self.stats.decode_failures += u64::from(verdict.outcome != Outcome::Decoded);
        header.begin(&mut scratch.message);
        verdict.write(&mut scratch.message);
        self.key.seal(&mut scratch.message);
        send(&scratch.message);
        Ok(())
    }

    pub(super) fn on_feedback(
        &mut self,
        now: Instant,
        message: Message<'_>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) -> Result<(), Rejected> {
        let feedback = Feedback::read(message.body)?;
        let Packrat::Own(repairer) = &mut self.packrat else {
            return Err(Rejected::Unexpected);
        };
        self.newest_eack.admit(message.header.sequence)?;
        self.round_trip = self
            .round_trip
            .min(feedback.coding.timeout.as_micros() as u32);
        self.stats.eacks += 1;
        let exchange = CodedExchange {
            now,
            epoch: message.header.epoch,
            feedback: &feedback,
            echo: self.newest_eack.echo(),
            seen: self.stats.packets_from_endpoint as u16,
        };
        let outbox = Outbox {
            session: self.id,
            key: &self.key,
            sequence: &mut self.sequence,
            buffer: &mut scratch.message,
            send,
        };
        let effort = scratch.effort.insert(Effort::default());
        repairer.on_feedback(exchange, effort, &mut scratch.coding, outbox)
    }

    fn next_header(&mut self, kind: Kind, epoch: u8) -> Header {
        self.sequence = self.sequence.wrapping_add(1);
        Header {
            kind,
            epoch,
            session: self.id,
            sequence: self.sequence,
        }
    }
}
