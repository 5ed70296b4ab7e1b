//! Packrat at the data receiver: sends eACKs, and holds each gap while the proxy can fill it.
//! Where a retransmission would take too long, it changes over to [`coded`] repair.

mod coded;
mod exchange;
mod gaps;
mod opening;
mod policy;
mod record;
mod release;
mod response;
mod schedule;
mod sizing;
mod starvation;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use sidekick_quack::IdentifierRule;

use super::activity::Activity;
use super::path::Path;
use super::{Packet, earliest, is_due};
use crate::sketch::Sketch;
use crate::{Goal, PackratStats, Settings};
use coded::{Coded, Repair};
use exchange::SentEack;
use gaps::{Fill, Gaps, Neighbours};
use opening::Opening;
use record::Record;
use release::{Pace, Release};
use response::Response;
use schedule::Schedule;
use sidekick_attribution::Attribution;
use sizing::Sizing;
use starvation::Starvation;

/// A first packet numbered up to this may follow lost ones; a higher one is a stream joined late.
const MAX_FIRST_GAP: u64 = 16;
/// Unnumbered packets remembered, since the base protocol cannot say which are duplicates.
const RECENT_UNNUMBERED: usize = 16;
/// eACKs remembered until their answer, which is more than the schedule lets be in flight on any
/// but the fastest paths.
const MAX_UNANSWERED: usize = 1024;

#[derive(Debug)]
pub(super) struct Receiver {
    running: bool,
    activity: Activity,
    highest: Option<u64>,
    /// The packet with that number or, while none is numbered, the newest.
    furthest: Option<u32>,
    unnumbered: VecDeque<u32>,
    epoch: Epoch,
    sketch: Sketch,
    gaps: Gaps,
    release: Release,
    sizing: Sizing,
    schedule: Schedule,
    attribution: Attribution,
    /// Whether the session allows coded repair.
    may_code: bool,
    opening: Opening,
    /// Once it has begun, it lasts for the session.
    coded: Option<Box<Coded>>,
    /// Base datagrams, wrapping.
    datagrams_sent: u16,
    /// Whether the newest gap was revealed at once, so that repairs would be wasted.
    forgo: bool,
    record: Record,
    starvation: Starvation,
    response: Response,
    /// The sender has ignored congestion, and has not been starved since.
    ignores_loss: bool,
    sequence: u32,
    unanswered: VecDeque<SentEack>,
    newest_verdict: u16,
    /// The proxy's messages lost since that verdict.
    missed_messages: u64,
    proxy_losses: u16,
    pub(super) stats: PackratStats,
}

#[derive(Clone, Copy, Debug, Default)]
struct Epoch {
    number: u8,
    /// The packet after which it starts.
    anchor: Option<u32>,
    confirmed: bool,
}

impl Receiver {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            running: false,
            activity: Activity::new(),
            highest: None,
            furthest: None,
            unnumbered: VecDeque::new(),
            epoch: Epoch::default(),
            sketch: Sketch::new(settings.eack),
            gaps: Gaps::default(),
            release: Release::default(),
            sizing: Sizing::default(),
            schedule: Schedule::new(settings.goal),
            attribution: Attribution::for_receiver(settings.goal.into()),
            may_code: false,
            opening: Opening::NotTried,
            coded: None,
            datagrams_sent: 0,
            forgo: false,
            record: Record::new(),
            // A stream at a fixed rate loses nothing by waiting for the quicker repair.
            starvation: if settings.goal == Goal::Latency {
                Starvation::Proven
            } else {
                Starvation::Unknown
            },
            response: Response::default(),
            ignores_loss: false,
            sequence: 0,
            unanswered: VecDeque::new(),
            newest_verdict: 0,
            missed_messages: 0,
            proxy_losses: 0,
            stats: PackratStats::default(),
        }
    }

    pub(super) fn gaps(&self) -> &Gaps {
        &self.gaps
    }

    pub(super) fn ceiling(&self) -> Option<u64> {
        self.release.ceiling()
    }

    /// When [`expire`](Self::expire) and [`release`](Self::release) are next due.
    pub(super) fn timeout(&self, path: &Path) -> Option<Instant> {
        earliest([
            self.gaps.expiry(path),
            self.release.due(),
            self.judgement_due(),
            self.opening.deadline(),
        ])
    }

    /// Call it after anything that may have opened or closed a gap.
    pub(super) fn release(&mut self, now: Instant) {
        if let Some(settled) = self.coded.as_deref().and_then(Coded::settled) {
            self.stats.gaps_unfillable += self.gaps.reveal_below(settled);
        }
        let end = self.highest.map_or(0, |number| number.saturating_add(1));
        let pace = if self.attribution.drops_early() {
            Pace::Smooth
        } else if self.coded.is_some() {
            Pace::FewSteps
        } else {
            Pace::SmallSteps
        };
        self.release.advance(now, self.gaps.first_open(), end, pace);
    }

    pub(super) fn on_sent(&mut self) {
        self.datagrams_sent = self.datagrams_sent.wrapping_add(1);
    }

    pub(super) fn on_datagram(&mut self, now: Instant, id: u32, payload: &[u8], path: &Path) {
        if self.is_active()
            && let Some(coded) = &mut self.coded
            && let Some(repair) = coded.on_datagram(now, id, payload, path.near_min() / 2)
        {
            self.stats.repaired += 1;
            self.stats.decoded += u64::from(repair == Repair::Decoded);
            self.attribution
                .on_repairs((repair == Repair::Retransmitted).into());
            self.record.on_repaired();
        }
    }

    /// See [`Endpoint::expand_number`](crate::Endpoint::expand_number).
    pub(super) fn expand_number(&self, nearest: u64, modulus: u64) -> u64 {
        let is_next = |highest: u64| (1..=MAX_FIRST_GAP).contains(&nearest.wrapping_sub(highest));
        let may_be_repair = match &self.coded {
            Some(coded) => coded.was_missing(),
            None => !self.highest.is_some_and(is_next),
        };
        if !may_be_repair || self.gaps.is_open(nearest) {
            return nearest;
        }
        self.gaps
            .find_congruent(nearest, modulus)
            .unwrap_or(nearest)
    }

    pub(super) fn poll_decoded(&mut self, rule: IdentifierRule, out: &mut Vec<u8>) -> bool {
        (self.coded.as_mut()).is_some_and(|coded| coded.poll_decoded(rule, out))
    }

    pub(super) fn on_received(
        &mut self,
        now: Instant,
        id: u32,
        packet: Option<Packet>,
        path: &Path,
    ) {
        if packet.is_none() && self.is_repeated(id) {
            return;
        }
        let is_changed = self.activity.changes_with(packet);
        if is_changed && self.coded.is_none() {
            self.begin_epoch(now);
        }
        let number = packet.map(|packet| packet.number);
        let (before, previous) = (self.highest, self.furthest);
        if number >= before {
            (self.highest, self.furthest) = (number, Some(id));
        }
        if is_changed && self.coded.is_some() {
            // This datagram was not kept for decoding, so the epoch starts after it.
            return self.begin_epoch(now);
        }
        if !self.is_active() {
            return;
        }
        match (&mut self.coded, number) {
            (None, _) => self.sketch.insert(id),
            (Some(coded), Some(number)) => coded.on_number(number),
            (Some(_), None) => {}
        }
        self.schedule.on_arrival(now);
        self.attribution.on_heard(now);
        match (number, before) {
            (Some(number), Some(before)) if number <= before => self.on_late(now, number, path),
            (Some(number), Some(before)) if number - before > 1 => {
                self.on_gap(now, before + 1..number, (previous, id), path);
            }
            (Some(number @ 1..=MAX_FIRST_GAP), None) => {
                self.on_gap(now, 0..number, (previous, id), path)
            }
            (Some(_), _) => {}
            (None, _) => self.sizing.on_changes(1),
        }
    }

    pub(super) fn expire(&mut self, now: Instant, path: &Path) {
        if is_due(self.opening.deadline(), now) {
            self.opening = Opening::Over;
            self.stop();
        }
        self.judge_losses(now, path);
        if let (Some(coded), Some(time)) = (&mut self.coded, now.checked_sub(path.patience())) {
            coded.give_up(time);
        }
        let expired = self.gaps.expire(now, path);
        self.stats.gaps_expired += expired;
        if expired > 0 {
            self.record.on_expired(now, path);
        }
    }

    pub(super) fn is_deceived(&self) -> bool {
        self.record.is_deceitful()
    }

    fn is_active(&self) -> bool {
        self.running && self.activity.is_awake()
    }

    fn is_repeated(&mut self, id: u32) -> bool {
        let repeated = self.unnumbered.contains(&id);
        if !repeated {
            self.unnumbered.truncate(RECENT_UNNUMBERED - 1);
            self.unnumbered.push_front(id);
        }
        repeated
    }

    fn on_gap(&mut self, now: Instant, numbers: Range<u64>, between: Neighbours, path: &Path) {
        self.sizing.on_changes(numbers.end - numbers.start);
        if self.coded.is_some() {
            // The next Listing says whether this is a near loss, and only then is it attributed.
            let is_held = !self.needs_no_help(path) && self.gaps.hold(now, numbers, between, false);
            self.stats.gaps_forgone += u64::from(!is_held);
            return;
        }
        let worthwhile = self.is_holding_worthwhile(path)
            && !self.attribution.expects_congestion(now)
            && !self.needs_no_help(path);
        self.forgo = !(worthwhile && self.gaps.hold(now, numbers, between, true));
        if self.forgo {
            self.stats.gaps_forgone += 1;
            // The verdict says whether this was a near loss, and so whether to hold the next.
            if !self.record.is_worth_holding() {
                self.schedule.hurry(now);
            }
        }
    }

    fn on_late(&mut self, now: Instant, number: u64, path: &Path) {
        match self.gaps.fill(now, number, path) {
            Some(Fill::Reordered { noticed }) if !self.schedule.sent_since(noticed) => {
                return self.sizing.cancel_change();
            }
            Some(Fill::Repaired) => {
                self.stats.repaired += 1;
                self.record.on_repaired();
            }
            _ => {}
        }
        self.sizing.on_changes(1);
    }

    /// Starts the sketch afresh after the furthest packet, which the proxy can find in its cache.
    fn begin_epoch(&mut self, now: Instant) {
        let anchor = self.furthest;
        self.epoch = Epoch {
            number: self.epoch.number.wrapping_add(1),
            anchor,
            confirmed: false,
        };
        self.sketch.clear();
        if let Some(coded) = &mut self.coded {
            coded.begin_epoch();
        }
        self.gaps.reveal_all();
        self.sizing = Sizing::default();
        self.schedule.hurry(now);
    }
}
