//! Packrat at the data receiver: sends eACKs, and holds each gap while the proxy can fill it.
//! Where a retransmission would take too long, it changes over to [`coded`] repair.

mod ack_pacer;
mod backoff;
mod coded;
mod eack;
mod feedback;
mod gaps;
mod hold_history;
mod lifecycle;
mod loss_sensitivity;
mod method;
mod policy;
mod schedule;
mod sizing;
mod unanswered;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use sidekick_quack::IdentifierRule;

use super::Packet;
use super::activity::Activity;
use super::deadline::{earliest, is_due};
use super::path::Path;
use crate::{EackKind, Ecn, Goal, PackratStats, Settings};
use coded::{Coded, Repair};
use gaps::{Fill, Gaps, Neighbours};
use method::Method;

use ack_pacer::{AckPacer, Pace};
use backoff::BackoffDetector;
use hold_history::HoldHistory;
use loss_sensitivity::LossSensitivity;
use schedule::Schedule;
use sidekick_attribution::Attribution;
use sizing::EackSizer;

/// If the first packet's number is at most this, the earlier ones were lost. A higher number means
/// that the receiver joined the stream late.
const MAX_FIRST_GAP: u64 = 16;
/// A packet up to this far above the highest is taken as new, and never as a late repair.
const MAX_STEP_AHEAD: u64 = 16;
/// Unnumbered packets remembered, since the base protocol cannot say which are duplicates.
const RECENT_UNNUMBERED: usize = 16;

#[derive(Debug)]
pub(super) struct Receiver {
    running: bool,
    activity: Activity,
    highest: Option<u64>,
    /// The packet with that number or, while none is numbered, the newest.
    furthest: Option<u32>,
    unnumbered: VecDeque<u32>,
    epoch: Epoch,
    method: Method,
    eack_kind: EackKind,
    gaps: Gaps,
    ack_pacer: AckPacer,
    schedule: Schedule,
    attribution: Attribution,
    /// Whether the session allows coded repair.
    may_code: bool,
    early_hold: EarlyHold,
    /// Base datagrams, wrapping.
    datagrams_sent: u16,
    hold_history: HoldHistory,
    loss_sensitivity: LossSensitivity,
    backoff: BackoffDetector,
    /// Numbers the eACKs and Feedbacks.
    sequence: u32,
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

/// Holding gaps before the Accept has come. It is tried once, since a full proxy never accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum EarlyHold {
    NotTried,
    Until(Instant),
    Over,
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
            method: Method::sketched(settings.eack),
            eack_kind: settings.eack,
            gaps: Gaps::default(),
            ack_pacer: AckPacer::default(),
            schedule: Schedule::new(settings.goal),
            attribution: Attribution::for_receiver(settings.goal.into()),
            may_code: false,
            early_hold: EarlyHold::NotTried,
            datagrams_sent: 0,
            hold_history: HoldHistory::new(),
            // A fixed-rate stream has no congestion window that a held gap could stall.
            loss_sensitivity: if settings.goal == Goal::Latency {
                LossSensitivity::LossLimited
            } else {
                LossSensitivity::Unknown(None)
            },
            backoff: BackoffDetector::default(),
            sequence: 0,
            proxy_losses: 0,
            stats: PackratStats::default(),
        }
    }

    pub(super) fn gaps(&self) -> &Gaps {
        &self.gaps
    }

    pub(super) fn ceiling(&self) -> Option<u64> {
        self.ack_pacer.ceiling()
    }

    /// When [`expire`](Self::expire) and [`release`](Self::release) are next due.
    pub(super) fn timeout(&self, path: &Path) -> Option<Instant> {
        earliest([
            self.gaps.expiry(path),
            self.ack_pacer.due(),
            self.loss_time(),
            self.early_hold_deadline(),
        ])
    }

    /// Call it after anything that may have opened or closed a gap.
    pub(super) fn release(&mut self, now: Instant) {
        if let Some(settled) = self.method.coded().and_then(Coded::settled) {
            self.stats.gaps_unfillable += self.gaps.reveal_below(settled);
        }
        let end = self.highest.map_or(0, |number| number.saturating_add(1));
        let pace = if self.attribution.drops_early() {
            Pace::Smooth
        } else if self.method.is_coded() {
            Pace::FewSteps
        } else {
            Pace::SmallSteps
        };
        self.ack_pacer
            .advance(now, self.gaps.first_open(), end, pace);
    }

    pub(super) fn on_sent(&mut self) {
        self.datagrams_sent = self.datagrams_sent.wrapping_add(1);
    }

    pub(super) fn on_datagram(&mut self, now: Instant, id: u32, payload: &[u8], path: &Path) {
        if self.is_active()
            && let Method::Coded(coded) = &mut self.method
            && let Some(repair) = coded.on_datagram(now, id, payload, path.min_near_rtt() / 2)
        {
            self.stats.repaired += 1;
            self.stats.decoded += u64::from(repair == Repair::Decoded);
            self.attribution
                .on_repairs((repair == Repair::Retransmitted).into());
            self.hold_history.on_repaired();
        }
    }

    /// See [`Endpoint::expand_number`](crate::Endpoint::expand_number).
    pub(super) fn expand_number(&self, nearest: u64, modulus: u64) -> u64 {
        let is_next = |highest: u64| (1..=MAX_STEP_AHEAD).contains(&nearest.wrapping_sub(highest));
        let may_be_repair = match &self.method {
            Method::Coded(coded) => coded.was_missing(),
            Method::Sketched(_) => !self.highest.is_some_and(is_next),
        };
        if !may_be_repair || self.gaps.is_open(nearest) {
            return nearest;
        }
        self.gaps
            .find_congruent(nearest, modulus)
            .unwrap_or(nearest)
    }

    /// Whether the packet with this number, which is just arriving, may come from the proxy.
    pub(super) fn may_be_repair(&self, number: u64) -> bool {
        self.is_active() && Some(number) < self.highest
    }

    pub(super) fn poll_decoded(&mut self, rule: IdentifierRule, out: &mut Vec<u8>) -> Option<Ecn> {
        match &mut self.method {
            Method::Coded(coded) => coded.poll_decoded(rule, out),
            Method::Sketched(_) => None,
        }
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
        if is_changed && !self.method.is_coded() {
            self.begin_epoch(now);
        }
        let number = packet.map(|packet| packet.number);
        let (before, previous) = (self.highest, self.furthest);
        if number >= before {
            (self.highest, self.furthest) = (number, Some(id));
        }
        if is_changed && self.method.is_coded() {
            // This datagram was not kept for decoding, so the epoch starts after it.
            return self.begin_epoch(now);
        }
        if !self.is_active() {
            return;
        }
        self.method.on_received(id, number);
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
            (None, _) => self.method.resize(|sizing| sizing.on_changes(1)),
        }
    }

    pub(super) fn expire(&mut self, now: Instant, path: &Path) {
        if is_due(self.early_hold_deadline(), now) {
            self.early_hold = EarlyHold::Over;
            self.stop();
        }
        self.detect_losses(now, path);
        if let (Method::Coded(coded), Some(time)) =
            (&mut self.method, now.checked_sub(path.proxy_timeout()))
        {
            coded.give_up(time);
        }
        let expired = self.gaps.expire(now, path);
        self.stats.gaps_expired += expired;
        if expired > 0 {
            log::debug!("{expired} held gaps are revealed, because no repair came in time");
            self.hold_history.on_expired(now, path);
        }
    }

    pub(super) fn is_proxy_faulty(&self) -> bool {
        self.hold_history.is_proxy_faulty()
    }

    fn early_hold_deadline(&self) -> Option<Instant> {
        match self.early_hold {
            EarlyHold::Until(deadline) => Some(deadline),
            EarlyHold::NotTried | EarlyHold::Over => None,
        }
    }

    fn is_active(&self) -> bool {
        self.running && self.activity.is_active()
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
        let missing = numbers.end - numbers.start;
        let is_helped = !self.needs_no_help(path);
        let is_worthwhile =
            self.is_holding_worthwhile(path) && !self.attribution.expects_congestion(now);
        let Method::Sketched(sketched) = &mut self.method else {
            // The next Listing says whether this is a near loss, and only then is it attributed.
            let is_held = is_helped && self.gaps.hold(now, numbers, between, false);
            self.stats.gaps_forgone += u64::from(!is_held);
            return;
        };
        sketched.sizing.on_changes(missing);
        sketched.forgo =
            !(is_helped && is_worthwhile && self.gaps.hold(now, numbers, between, true));
        if sketched.forgo {
            self.stats.gaps_forgone += 1;
            // The verdict says whether this was a near loss, and so whether to hold the next.
            if !self.hold_history.is_worth_holding() {
                self.schedule.request_now(now);
            }
        }
    }

    fn on_late(&mut self, now: Instant, number: u64, path: &Path) {
        match self.gaps.fill(now, number, path) {
            Some(Fill::Reordered { noticed }) if !self.schedule.sent_since(noticed) => {
                return self.method.resize(EackSizer::cancel_change);
            }
            Some(Fill::Repaired) => {
                self.stats.repaired += 1;
                self.hold_history.on_repaired();
            }
            _ => {}
        }
        self.method.resize(|sizing| sizing.on_changes(1));
    }

    /// Starts afresh after the furthest packet, which the proxy can find in its cache.
    fn begin_epoch(&mut self, now: Instant) {
        log::debug!("epoch {} of the downloaded packets ends", self.epoch.number);
        let anchor = self.furthest;
        self.epoch = Epoch {
            number: self.epoch.number.wrapping_add(1),
            anchor,
            confirmed: false,
        };
        self.method.begin_epoch();
        self.gaps.reveal_all();
        self.schedule.request_now(now);
    }
}
