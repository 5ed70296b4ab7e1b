//! One Feedback, and the Listings and symbols that come from the proxy.

use std::time::{Duration, Instant};

use super::Receiver;
use super::coded::requests::{self, WaitLimits};
use super::coded::{Code, Coded, SentFeedback, TooMuchMissing};
use super::method::Method;
use crate::endpoint::path::Path;
use crate::wire::{Answer, CodeRate, Coding, Feedback, Listing, NO_PACKET, Run, SymbolPart, widen};

/// The flow counts as paused after a round trip divided by this without a packet.
const PAUSES_PER_RTT: u32 = 32;
/// On a slow flow the pause is this many packet times, up to a round trip divided by the next.
const PACKETS_PER_PAUSE: u32 = 8;
const MIN_PAUSES_PER_RTT: u32 = 6;
/// Retransmissions are asked for at the flow's own rate, but at least this many at a time.
const MIN_REQUEST: f64 = 8.0;

impl Receiver {
    /// When a Feedback is wanted for a request.
    pub(super) fn request_due(&self, coded: &Coded, path: &Path) -> Option<Instant> {
        let limits = self.limits(coded, coded.code, path);
        requests::next_due(&coded.epoch.order, &coded.epoch.decoder, limits)
    }

    /// When the next missing packet passes the reordering window.
    pub(super) fn loss_time(&self) -> Option<Instant> {
        self.method.coded()?.epoch.reordering.due()
    }

    /// What an Open asks for, if coded repair is to start with the session.
    pub(crate) fn coding(&self, path: &Path) -> Option<Coding> {
        self.method
            .is_coded()
            .then(|| self.coding_for(self.wanted_code(path), path))
    }

    /// Appends the body of the Feedback that `echo` will name.
    pub(super) fn write_feedback(
        &mut self,
        now: Instant,
        echo: u16,
        path: &Path,
        out: &mut Vec<u8>,
    ) {
        let code = self.wanted_code(path);
        let coding = self.coding_for(code, path);
        let Some(coded) = self.method.coded() else {
            return;
        };
        let limits = self.limits(coded, code, path);
        let Method::Coded(coded) = &mut self.method else {
            return;
        };
        coded.code = code;
        let max = self.attribution.packet_rate() * self.schedule.spacing(path).as_secs_f64();
        let quota = (echo, max.max(MIN_REQUEST) as usize);
        let epoch = &mut coded.epoch;
        let runs = requests::take_due(now, quota, &mut epoch.order, &epoch.decoder, limits);
        let runs: Vec<_> = runs.into_iter().map(Run::bytes).collect();
        let needed = epoch.order.first_needed();
        epoch.decoder.forget_before(needed);
        if let Some(time) = now.checked_sub(path.proxy_timeout()) {
            epoch.order.forget_unlisted_before(time);
        }
        Feedback {
            anchor: (!self.epoch.confirmed).then(|| self.epoch.anchor.unwrap_or(NO_PACKET)),
            needed: needed as u32,
            losses: self.proxy_losses,
            coding,
            runs: &runs,
        }
        .write(out);
        let sent = SentFeedback {
            at: now,
            epoch: self.epoch.number,
            rate: coded.code.rate,
            highest: self.highest,
            sent: self.datagrams_sent,
            idle: self.schedule.on_sent(now, path).1,
        };
        coded.unanswered.push(echo, sent);
    }

    /// Takes a Listing, and the part of a symbol that came with it.
    pub(crate) fn on_listing(
        &mut self,
        now: Instant,
        epoch: u8,
        listing: &Listing<'_>,
        part: Option<&SymbolPart<'_>>,
        path: &mut Path,
    ) {
        let is_current = epoch == self.epoch.number && self.is_active();
        let Method::Coded(coded) = &mut self.method else {
            return;
        };
        let delay = coded.one_way_delay(now, listing.time);
        if is_current && let Some(first) = widen(listing.first, coded.epoch.order.end()) {
            self.epoch.confirmed = true;
            self.on_listed(now, first, listing, part, path);
        }
        self.attribution.on_delay(now, delay, path.min_rtt());
        if let Some(answer) = listing.answer {
            self.on_answer(now, answer, path);
        }
    }

    /// Attributes the packets that are now known to be lost.
    pub(super) fn detect_losses(&mut self, now: Instant, path: &Path) {
        while let Method::Coded(coded) = &mut self.method
            && let Some(run) = coded.epoch.reordering.poll_lost(now)
        {
            self.on_run_lost(now, run, path);
        }
    }

    fn on_listed(
        &mut self,
        now: Instant,
        first: u64,
        listing: &Listing<'_>,
        part: Option<&SymbolPart<'_>>,
        path: &Path,
    ) {
        let Method::Coded(coded) = &mut self.method else {
            return;
        };
        let Coded { epoch, listed, .. } = &mut **coded;
        let (order, decoder) = (&mut epoch.order, &mut epoch.decoder);
        if let Err(TooMuchMissing) = order.on_listing(now, first, listing.ids, decoder, listed) {
            self.stats.resets += 1;
            return self.begin_epoch(now);
        }
        for &(position, id) in &listed.missing {
            epoch.reordering.on_missing(now, position, id);
        }
        let (delivered, lost) = (listed.delivered, listed.lost_unlisted);
        if let Some(part) = part {
            let end = first + listing.ids.len() as u64;
            self.stats.symbols += u64::from(coded.on_symbol_part(end, part));
            self.attribution.on_repairs((part.index == 0).into());
        }
        self.attribution.on_delivered(now, delivered);
        self.loss_sensitivity.on_packets(now, delivered, 0, path);
        if lost > 0 {
            self.on_run_lost(now, lost, path);
        }
        self.detect_losses(now, path);
    }

    fn on_run_lost(&mut self, now: Instant, packets: u64, path: &Path) {
        self.proxy_losses = self.proxy_losses.wrapping_add(packets as u16);
        let reason = self.attribute(now, packets, path);
        if !reason.is_congestion() {
            self.loss_sensitivity.on_packets(now, 0, packets, path);
        }
        if reason.is_congestion() || self.needs_no_help(path) {
            self.stats.gaps_forgone += self.gaps.reveal_all();
            self.attribution.on_shown(now);
            if let Method::Coded(coded) = &mut self.method {
                coded.give_up(now);
            }
        }
    }

    fn on_answer(&mut self, now: Instant, answer: Answer, path: &mut Path) {
        let Method::Coded(coded) = &mut self.method else {
            return;
        };
        let Some(sent) = coded.unanswered.answer(answer.echo, drop) else {
            return;
        };
        path.on_near_sample(now.saturating_duration_since(sent.at));
        coded.granted = if answer.rate < sent.rate {
            answer.rate
        } else {
            CodeRate(u8::MAX)
        };
        let (delivered, lost) = coded.count_reverse(sent.sent, answer.seen);
        self.attribution.on_reverse(delivered, lost);
        if sent.epoch != self.epoch.number {
            return;
        }
        let order = &mut coded.epoch.order;
        order.on_passed(sent.highest);
        let oldest = widen(answer.oldest, order.end()).unwrap_or_default();
        requests::on_answer(order, answer.echo, oldest);
        if sent.idle && order.missing.is_empty() {
            self.schedule.on_tail_complete(sent.at);
        }
    }

    fn coding_for(&self, code: Code, path: &Path) -> Coding {
        Coding {
            rate: code.rate,
            window: code.window,
            pause: self.pause(path),
            timeout: path.pto(),
        }
    }

    fn pause(&self, path: &Path) -> Duration {
        let by_packets = (PACKETS_PER_PAUSE * self.schedule.interarrival())
            .min(path.min_rtt() / MIN_PAUSES_PER_RTT);
        by_packets
            .max(path.min_rtt() / PAUSES_PER_RTT)
            .max(2 * self.schedule.interarrival())
    }

    fn limits(&self, coded: &Coded, code: Code, path: &Path) -> WaitLimits {
        WaitLimits {
            code: Code {
                rate: code.rate.min(coded.granted),
                ..code
            },
            round_trip_packets: self.attribution.packet_rate() * path.near_rtt().as_secs_f64(),
            reorder_window: coded.epoch.reordering.window(),
            longest_wait: path.near_rtt() / 2 + self.pause(path),
        }
    }
}
