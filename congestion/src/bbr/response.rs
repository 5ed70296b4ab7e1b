//! How `bbr` answers a loss or a CE mark: by setting, cutting or lifting its bound.

use std::time::Instant;

use super::bound::{InflightBound, Undo};
use super::{Bbr, State, carrier};
use crate::avoidance::{BETA, Standing, rtt_after_cut};
use crate::loss_filter::Verdict;
use crate::{Cause, Loss, Phase};

impl Bbr {
    pub(crate) fn on_lost(&mut self, now: Instant, packets: f64, loss: &Loss) {
        let verdict = self.filter.on_lost(now, packets, loss);
        let is_lossy = self.filter.is_plainly_lossy();
        let (bound, was_answered) = (self.bound.clone(), self.has_answered(loss.sent_at));
        match verdict {
            Verdict::Queued if self.is_cruising(loss.sent_at) && !is_lossy => {
                self.cut(now, loss.sent_at, false);
            }
            Verdict::Queued
                if self.is_cruising(loss.sent_at) && self.model.has_lasting_queue(now) =>
            {
                self.empty_queue(now, loss.sent_at);
            }
            Verdict::Placed | Verdict::Random | Verdict::Queued => {
                self.count(packets, loss.sent_at, true);
                if verdict == Verdict::Random && self.filter.has_room() {
                    self.bound = None;
                }
            }
            Verdict::Cleared { ssthresh } => self.lift_bound(now, ssthresh),
            Verdict::Unexplained | Verdict::Congestion => {
                // Behind a deep queue the test of excess allows itself many false alarms.
                let is_doubtful =
                    is_lossy && loss.cause == Cause::Unknown && self.model.has_deep_queue();
                self.cut(now, loss.sent_at, is_doubtful);
            }
        }
        if !was_answered && self.has_answered(loss.sent_at) {
            let is_cut = !matches!(verdict, Verdict::Cleared { .. });
            self.undo = is_cut.then_some(Undo { bound, lost: 0.0 });
        }
        if let Some(undo) = &mut self.undo {
            undo.lost += packets;
        }
    }

    /// Takes the last cut back once every loss since has proved to be reordering.
    pub(crate) fn on_spurious_loss(&mut self, packets: f64) {
        let Some(undo) = &mut self.undo else { return };
        undo.lost -= packets;
        // The margin only absorbs rounding.
        if let Some(undo) = self.undo.take_if(|undo| undo.lost < 1e-6)
            && self.bound.is_some()
        {
            self.bound = undo.bound;
        }
    }

    pub(crate) fn on_congestion_experienced(&mut self, now: Instant, sent_at: Instant) {
        self.cut(now, sent_at, false);
        self.undo = None;
    }

    fn cut(&mut self, now: Instant, sent_at: Instant, is_provisional: bool) {
        let Some(rtt) = self.rtt else { return };
        if self.has_answered(sent_at) {
            return;
        }
        let in_flight = self.in_flight.get();
        let has_queue = self.filter.has_queue();
        if let Some(capacity) = self
            .slow_start()
            .and_then(|start| start.capacity(has_queue))
        {
            self.filter.on_capacity(capacity);
            let packets = capacity * rtt_after_cut(&rtt).as_secs_f64();
            self.bound = Some(InflightBound::new(now, packets));
        } else {
            let bound = self.bound.get_or_insert(InflightBound::new(now, in_flight));
            // The window of a slow start runs ahead of its deliveries.
            let standing = match self.state {
                State::Startup(..) => Standing::Unchallenged,
                _ => self.filter.standing(bound.packets().min(in_flight), &rtt),
            };
            bound.cut(now, in_flight, &rtt, standing);
        }
        self.note_cut(now, is_provisional);
        if self.phase() == Phase::SlowStart {
            self.enter(now, State::Drain);
        }
    }

    /// Answers a loss behind a queue, on a link that is plainly lossy. Most round trips have one,
    /// so this cut stops where it would begin to leave the link idle.
    fn empty_queue(&mut self, now: Instant, sent_at: Instant) {
        let Some(rtt) = self.rtt.filter(|_| !self.has_answered(sent_at)) else {
            return;
        };
        let path = self.model.sending_rate() * self.filter.unqueued_rtt().as_secs_f64();
        let share = if self.is_carrier {
            carrier::LEAST_SHARE
        } else {
            0.0
        };
        let least = path.max(self.window_for(share, &rtt));
        let in_flight = self.in_flight.get().min(self.window());
        if in_flight > least {
            self.bound = Some(InflightBound::new(now, least.max(BETA * in_flight)));
            self.note_cut(now, true);
        }
    }

    fn note_cut(&mut self, now: Instant, is_provisional: bool) {
        self.filter.on_cut(now);
        if let Some(bound) = &mut self.bound {
            bound.is_provisional = is_provisional;
        }
    }

    /// Makes up for cuts that have proved needless, with a slow start of up to `ssthresh` packets.
    pub(super) fn lift_bound(&mut self, now: Instant, ssthresh: f64) {
        // A tunnel may have had no cut yet.
        if self.bound.is_some() || !self.is_carrier {
            self.bound = (ssthresh.is_finite()).then(|| InflightBound::new(now, ssthresh));
            self.enter(now, State::startup(self.slow_start_kind));
        }
    }

    fn has_answered(&self, sent_at: Instant) -> bool {
        (self.bound.as_ref()).is_some_and(|bound| bound.has_answered(sent_at))
    }

    /// Whether a packet left at the measured rate, so that a queue which it met was not of our making.
    fn is_cruising(&self, sent_at: Instant) -> bool {
        self.model.has_standing_queue()
            && matches!(self.state, State::Cruise)
            && self.since.is_some_and(|at| sent_at >= at)
    }
}
