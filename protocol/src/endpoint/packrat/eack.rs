//! One eACK and the verdict that answers it.

use std::time::{Duration, Instant};

use super::Receiver;
use super::method::{Method, SentEack};
use crate::endpoint::deadline::earliest;
use crate::endpoint::path::Path;
use crate::wire::{Eack, Header, Kind, Manifest, NO_PACKET, Outcome, TAG_SIZE, Usage, Verdict};

/// Repairs are sent twice once the loss rate, times the near segment's share of the round trip,
/// reaches this. Below it, an occasional second request costs less than the copies.
const TWICE_THRESHOLD: f64 = 0.008;
/// A sender that skips a packet number in every round trip then loses about 1.5% of its time.
const MANIFESTS_PER_RTT: u32 = 32;
/// Keeps manifests under 1% of the bytes on a slow link.
const PACKETS_PER_MANIFEST: u32 = 8;
/// With more near loss than this, some gap is nearly always held for a repair anyway.
const MANIFEST_LOSS: f64 = 0.02;

impl Receiver {
    pub(crate) fn eack_due(&self, path: &Path) -> Option<Instant> {
        if !self.is_active() {
            return None;
        }
        match &self.method {
            Method::Coded(coded) => {
                let is_waiting =
                    coded.is_waiting() || !self.gaps.is_empty() || !self.epoch.confirmed;
                self.schedule
                    .due(self.request_due(coded, path), is_waiting, path)
            }
            Method::Sketched(sketched) => {
                // The anchor has to be named while it is still in the cache.
                let anchoring = match sketched.unanswered.newest() {
                    Some(sent) if !self.epoch.confirmed => Some(sent.at + path.pto()),
                    _ => None,
                };
                let (loss_time, is_waiting) = (self.gaps.next_loss_time(), !self.gaps.is_empty());
                earliest([self.schedule.due(loss_time, is_waiting, path), anchoring])
            }
        }
    }

    /// Writes an eACK or, under coded repair, a Feedback: all but its tag.
    pub(crate) fn write_request(
        &mut self,
        now: Instant,
        session: u32,
        path: &Path,
        out: &mut Vec<u8>,
    ) {
        self.maybe_begin_coding(now, path);
        self.sequence = self.sequence.wrapping_add(1);
        let (epoch, sequence) = (self.epoch.number, self.sequence);
        let header = |kind| Header::new(kind, epoch, session, sequence);
        match self.method {
            Method::Sketched(_) => {
                header(Kind::Eack).begin(out);
                self.write_eack(now, sequence as u16, path, out);
            }
            Method::Coded(_) => {
                header(Kind::Feedback).begin(out);
                self.write_feedback(now, sequence as u16, path, out);
            }
        }
        self.stats.eacks += 1;
        self.stats.eack_bytes += (out.len() + TAG_SIZE) as u64;
    }

    fn write_eack(&mut self, now: Instant, echo: u16, path: &Path, out: &mut Vec<u8>) {
        let (asked, queries) = self.gaps.ask(now, path);
        let (packets, idle) = self.schedule.on_sent(now, path);
        let (twice, manifests) = (self.wants_two_copies(path), self.manifest_interval(path));
        let Method::Sketched(sketched) = &mut self.method else {
            return;
        };
        let (symbols, mark) = sketched.sizing.next_eack(&sketched.sketch);
        let forgo = sketched.forgo;
        let maybe_reordered = self
            .gaps
            .first_maybe_reordered(now)
            .map_or(0, |first| self.highest.unwrap_or(first) - first + 1);
        let eack = Eack {
            forgo,
            twice,
            idle,
            anchor: (!self.epoch.confirmed)
                .then_some(self.epoch.anchor)
                .flatten(),
            manifests,
            last: self.furthest.unwrap_or(NO_PACKET),
            echo: sketched.newest_verdict,
            timeout: path.pto(),
            grace: maybe_reordered.try_into().unwrap_or(u8::MAX),
            queries: &queries,
            sketch: &[],
        };
        eack.write(out);
        sketched.sketch.write(symbols, out);
        let sent = SentEack {
            at: now,
            asked,
            symbols,
            mark,
            packets,
            forgo,
            idle,
        };
        sketched.unanswered.push(echo, sent);
    }

    /// Notes a message from the proxy, and those lost just before it.
    pub(crate) fn on_message(&mut self, now: Instant, missed: u32) {
        self.attribution.on_heard(now);
        if let Method::Sketched(sketched) = &mut self.method {
            sketched.missed_messages = sketched.missed_messages.saturating_add(missed.into());
        }
    }

    /// Takes the bytes that the proxy's interface has newly carried to our side.
    pub(crate) fn on_usage(&mut self, now: Instant, added: Usage) {
        let (own, others) = (added.own.into(), added.others.into());
        self.stats.own_bytes += own;
        self.stats.neighbour_bytes += others;
        self.attribution.on_neighbours(now, own, others);
    }

    pub(crate) fn on_verdict(
        &mut self,
        now: Instant,
        header: Header,
        verdict: &Verdict<'_>,
        path: &mut Path,
    ) {
        let Method::Sketched(sketched) = &mut self.method else {
            return;
        };
        let (mut unanswered, mut skipped) = (0_u64, 0);
        let Some(sent) = sketched.unanswered.answer(verdict.echo, |earlier| {
            unanswered += 1;
            skipped += u64::from(earlier.packets);
        }) else {
            return;
        };
        let can_grow = sent.symbols < sketched.sketch.capacity();
        let rtt = now.saturating_duration_since(sent.at);
        path.on_near_sample(rtt);
        sketched.newest_verdict = header.sequence as u16;
        // An unanswered eACK was itself lost, unless its verdict may have been.
        let lost_eacks = unanswered.saturating_sub(std::mem::take(&mut sketched.missed_messages));
        self.attribution.on_reverse(1, lost_eacks);
        let delivered = skipped + u64::from(sent.packets);
        self.count_losses(now, verdict.losses, delivered, &sent, path);
        self.attribution.on_repairs(verdict.repairs.into());
        self.attribution.on_delay(now, rtt, path.min_rtt());
        if header.epoch != self.epoch.number {
            return;
        }
        self.epoch.confirmed = verdict.outcome != Outcome::Unanchored;
        match verdict.outcome {
            Outcome::Decoded => self.on_decoded(now, &sent, verdict, path),
            Outcome::NeedMore if can_grow => {
                self.stats.decode_failures += 1;
                self.method.resize(|sizing| sizing.on_too_few(sent.symbols));
                self.gaps.ask_again();
                self.schedule.request_now(now);
            }
            Outcome::NeedMore | Outcome::Unanchored => {
                self.stats.resets += 1;
                self.begin_epoch(now);
                // With no newer packet to anchor on, asking at once would only fail again.
                self.schedule.wait_for_arrival();
            }
        }
    }

    pub(crate) fn on_manifest(&mut self, now: Instant, manifest: Manifest<'_>, path: &Path) {
        self.gaps.on_manifest(manifest, |held_since| {
            self.stats.gaps_unfillable += 1;
            self.hold_history.on_unfillable(now, held_since, path);
        });
    }

    fn on_decoded(&mut self, now: Instant, sent: &SentEack, verdict: &Verdict<'_>, path: &Path) {
        self.method.resize(|sizing| sizing.on_decoded(sent.mark));
        for (&asked, &pending) in sent.asked.iter().zip(verdict.answers) {
            if let Some(held_since) = self.gaps.on_answer(asked, pending) {
                self.stats.gaps_unfillable += 1;
                self.hold_history.on_unfillable(now, held_since, path);
            }
        }
        // The verdict follows its repairs, so a gap that is still open has lost one.
        if verdict.repairs > 0 && self.gaps.is_waiting_since(sent.at) {
            self.schedule.request_now(now);
        }
        if verdict.repairs == 0 && sent.idle {
            self.schedule.on_tail_complete(sent.at);
        }
    }

    fn count_losses(
        &mut self,
        now: Instant,
        total: u16,
        delivered: u64,
        sent: &SentEack,
        path: &Path,
    ) {
        let lost = total
            .wrapping_sub(std::mem::replace(&mut self.proxy_losses, total))
            .into();
        self.attribution.on_delivered(now, delivered);
        let mut by_link = 0;
        if lost > 0 {
            self.hold_history.on_near_loss();
            if !self.attribute(now, lost, path).is_congestion() {
                by_link = lost;
            }
            if sent.forgo {
                self.attribution.on_shown(sent.at);
            }
        }
        self.loss_sensitivity
            .on_packets(now, delivered, by_link, path);
    }

    /// Manifests help where most gaps arise beyond the proxy and a query would take long.
    fn manifest_interval(&self, path: &Path) -> Option<Duration> {
        let interval = (path.min_rtt() / MANIFESTS_PER_RTT)
            .max(PACKETS_PER_MANIFEST * self.schedule.interarrival());
        let pays = self.is_holding_worthwhile(path)
            && self.attribution.link_loss().share < MANIFEST_LOSS
            && 2 * interval < path.near_rtt();
        pays.then_some(interval)
    }

    fn wants_two_copies(&self, path: &Path) -> bool {
        let share = path.near_rtt().div_duration_f64(path.smoothed_rtt());
        share * self.attribution.link_loss().share >= TWICE_THRESHOLD
            && self.attribution.standing_queue().is_zero()
    }
}
