//! What the sender does with one report: time it, decode it, and declare losses.

use std::ops::Range;
use std::time::Instant;

use super::Sender;
use super::detector::Progress;
use super::log::PacketState;
use crate::endpoint::path::Path;
use crate::wire::Report;
use crate::{Loss, LossCause, Rejected};

/// Bounds the queue of an application that never asks for its losses.
const MAX_UNPOLLED: usize = 4096;

impl Sender {
    /// Notes a message from the proxy, and those lost just before it.
    pub(crate) fn on_message(&mut self, missed: u32) {
        self.attribution.on_reverse(1, missed.into());
    }

    pub(crate) fn on_report(
        &mut self,
        now: Instant,
        epoch: u8,
        report: &Report<'_>,
        path: &mut Path,
    ) -> Result<(), Rejected> {
        self.quack
            .read_from(report.quack)
            .map_err(|_| Rejected::BadField)?;
        if !self.running || !self.activity.is_active() || epoch != self.epoch {
            return Ok(());
        }
        self.stats.quacks += 1;
        // The proxy answers a Control even while no data reaches it.
        if !report.answer {
            self.attribution.on_heard(now);
        }
        if std::mem::replace(&mut self.capture_gaps, report.capture_gaps) != report.capture_gaps {
            self.decoder = None;
        }
        let Some(progress) = self.progress(now, report, path) else {
            return Ok(());
        };
        let cursor = self.cursor();
        if let Some(decoder) = &mut self.decoder
            && decoder.decode(
                &self.quack,
                progress.position,
                &mut self.log,
                &mut self.changes,
            )
        {
            self.note_passed(cursor..progress.position);
            self.on_decoded(now, progress, path);
        } else {
            self.on_undecoded(now, progress.position, path);
        }
        if let Some(rtt) = self.sample.take() {
            self.attribution.on_delay(now, rtt, path.min_rtt());
        }
        // Older packets cannot arrive late any more, so decoding has no use for them.
        if let (Some(decoder), Some(old)) =
            (&self.decoder, now.checked_sub(2 * path.smoothed_rtt()))
        {
            self.log.trim(
                self.detector.first_missing().unwrap_or(decoder.cursor()),
                old,
            );
        }
        Ok(())
    }

    /// Places the report in the log, by its last packet and by the message that it echoes.
    fn progress(&mut self, now: Instant, report: &Report<'_>, path: &mut Path) -> Option<Progress> {
        let cursor = self.cursor();
        let last = self.quack.last().zip(report.held).and_then(|(last, held)| {
            let is_last = |&(_, id, _): &(u64, u32, _)| id == last;
            let found = self.log.range(cursor..u64::MAX).find(is_last);
            let (position, _, entry) =
                found.or_else(|| self.log.range(0..cursor).rfind(is_last))?;
            Some(Progress {
                position: position + 1,
                time: entry.sent + held,
            })
        });
        if !report.answer
            && let Some(rtt) = last.and_then(|last| now.checked_duration_since(last.time))
        {
            path.on_near_sample(rtt);
            self.sample = Some(rtt);
            if let Some(advance) = &mut self.advance {
                advance.on_near_sample(rtt);
            }
        }
        let Some(marker) = self.marker(report.echo) else {
            return last;
        };
        Some(Progress {
            position: last.map_or(marker.position, |last| last.position.max(marker.position)),
            time: last.map_or(marker.sent, |last| last.time.max(marker.sent)),
        })
    }

    fn note_passed(&mut self, positions: Range<u64>) {
        let Some(advance) = &mut self.advance else {
            return;
        };
        for (.., entry) in self.log.range(positions) {
            if let Some(packet) = entry.packet
                && packet.is_data
                && entry.state == PacketState::Delivered
            {
                advance.on_passed(packet.number, entry.size);
                self.stats.advanced += u64::from(advance.bytes().is_some());
            }
        }
    }

    fn on_decoded(&mut self, now: Instant, progress: Progress, path: &Path) {
        self.stats.delivered += self.changes.delivered;
        self.detector.on_missing(&self.changes.missing);
        for &(position, state) in &self.changes.late {
            let packet = self.log.get(position).and_then(|entry| entry.packet);
            self.detector
                .on_late(state, packet.map(|packet| packet.number), path);
            self.stats.late_arrivals += u64::from(state == PacketState::Lost);
        }
        let lost = self.detector.detect(progress, &mut self.log, path);
        self.attribution.on_delivered(now, self.changes.delivered);
        for run in lost.chunk_by(|a, b| a + 1 == *b) {
            let cause = self.attribute(now, run.len() as u64, path);
            for &position in run {
                self.declare(position, cause);
            }
        }
        self.tuning.on_report(self.changes.size);
        if self.tuning.is_stale(self.link_loss(), path) {
            // Each Control costs an extra report, so settings change at most once a round trip.
            let newest = self.markers.back();
            let settled = newest.map_or(now, |marker| marker.sent + path.smoothed_rtt());
            self.control_wanted.get_or_insert(settled);
        }
    }

    /// Counts a run of packets lost before the proxy, and returns the cause to give the sender.
    fn attribute(&mut self, now: Instant, packets: u64, path: &Path) -> LossCause {
        let reason = self.attribution.on_lost(now, packets);
        self.stats.loss_reasons.add(reason, packets);
        if reason.is_congestion() {
            self.attribution.on_shown(now);
            return LossCause::Congestion;
        }
        LossCause::Link {
            near_rtt: path.near_rtt_without(self.attribution.standing_queue()),
        }
    }

    fn declare(&mut self, position: u64, cause: LossCause) {
        self.log.set_cause(position..position + 1, cause);
        let Some(packet) = self.log.get(position).and_then(|entry| entry.packet) else {
            return;
        };
        if !packet.is_data || self.losses.len() == MAX_UNPOLLED {
            return;
        }
        self.stats.congestion_losses += u64::from(cause == LossCause::Congestion);
        self.stats.losses += 1;
        self.detector.on_declared(packet.number);
        self.losses.push_back(Loss {
            number: packet.number,
            cause,
        });
    }

    /// Asks for a whole quACK. If that fails too, leaves its packets to the base protocol, which
    /// detects the lost ones and can then ask for the cause.
    fn on_undecoded(&mut self, now: Instant, position: u64, path: &Path) {
        let overflowed = self.decoder.is_some();
        if overflowed {
            self.tuning.on_report(self.quack.threshold() + 1);
        }
        if self.quack.threshold() < self.tuning.threshold() {
            self.control_wanted = Some(now);
            return;
        }
        self.stats.resets += u64::from(overflowed);
        let (cursor, lost) = self.decoder.as_ref().map_or((0, 0), |decoder| {
            (decoder.cursor(), decoder.shortfall(&self.quack, position))
        });
        if lost > 0 {
            self.attribution.on_delivered(now, position - cursor - lost);
            let cause = self.attribute(now, lost, path);
            self.log.set_cause(cursor..position, cause);
        }
        if overflowed && self.tuning.widen(lost) {
            self.log.settle(0..position, PacketState::Unknown);
            self.begin_epoch(now);
        } else {
            self.rebase(self.quack.clone(), position.max(cursor));
        }
    }
}
