//! Answers a session's Controls, eACKs and Feedbacks, once they have proved authentic.

use std::time::Instant;

use super::Session;
use crate::proxy::Scratch;
use crate::proxy::cost::RequestCost;
use crate::proxy::member::GroupState;
use crate::proxy::packrat::Packrat;

use crate::proxy::scoreboard::EackContext;
use crate::wire::{Control, Eack, Feedback, Kind, Message, Outcome, Verdict};
use crate::{Ecn, Rejected};

impl Session {
    pub(super) fn on_control(
        &mut self,
        now: Instant,
        message: Message<'_>,
        direct: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(), Rejected> {
        let control = Control::read(message.body)?;
        self.newest_control.admit(message.header.sequence)?;
        scratch.cost = Some(RequestCost::default());
        self.quack_sender
            .on_control(message.header, direct, control);
        self.report(now, true, scratch, send);
        Ok(())
    }

    pub(super) fn report(
        &mut self,
        now: Instant,
        answer: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) {
        let mut outbox = self.channel.outbox(now, &mut scratch.message, send);
        outbox.message(Kind::Report, self.quack_sender.epoch(), |out| {
            self.quack_sender.write_report(now, answer, out);
        });
        self.stats.reports += 1;
    }

    pub(super) fn on_eack(
        &mut self,
        now: Instant,
        message: Message<'_>,
        group: Option<GroupState<'_>>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(), Rejected> {
        let eack = Eack::read(message.body)?;
        self.newest_eack.admit(message.header.sequence)?;
        scratch.cost = Some(RequestCost::default());
        self.near_timeout = eack.timeout.as_micros() as u32;
        self.round_trip = self.round_trip.min(self.near_timeout);
        let epoch = message.header.epoch;
        let context = EackContext {
            now,
            epoch,
            eack: &eack,
            verdict: self.channel.next_sequence() as u16,
        };
        let repair = &mut |payload: &[u8], ecn| {
            self.channel.count_to_endpoint(payload);
            send(payload, ecn);
        };
        let (outcome, repairs) = self.packrat.on_eack(context, group, scratch, repair)?;
        let verdict = Verdict {
            outcome,
            echo: message.header.echo(),
            losses: self.stats().losses as u16,
            repairs,
            answers: &scratch.answers,
        };
        self.stats.eacks += 1;
        self.stats.decode_failures += u64::from(verdict.outcome != Outcome::Decoded);
        let mut outbox = self.channel.outbox(now, &mut scratch.message, send);
        outbox.message(Kind::Verdict, epoch, |out| verdict.write(out));
        Ok(())
    }

    pub(super) fn on_feedback(
        &mut self,
        now: Instant,
        message: Message<'_>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(), Rejected> {
        let feedback = Feedback::read(message.body)?;
        let Packrat::Own(repairer) = &mut self.packrat else {
            return Err(Rejected::Unexpected);
        };
        self.newest_eack.admit(message.header.sequence)?;
        self.near_timeout = feedback.coding.timeout.as_micros() as u32;
        self.round_trip = self.round_trip.min(self.near_timeout);
        self.stats.eacks += 1;
        let seen = self.stats.packets_from_endpoint as u16;
        let outbox = self.channel.outbox(now, &mut scratch.message, send);
        let cost = scratch.cost.insert(RequestCost::default());
        let workspace = &mut scratch.coding;
        repairer.on_feedback(message.header, &feedback, seen, cost, workspace, outbox)
    }
}
