//! Chooses how often the proxy reports and with how many sums, from the path and its loss.

use std::time::Duration;

use sidekick_units::Share;

use crate::Goal;
use crate::endpoint::path::Path;
use crate::wire::Control;

/// Reports that one Control allows; it is renewed well before they run out.
const QUOTA: u16 = 1024;
const RENEW_AFTER: u16 = QUOTA / 4;
/// The paper's threshold, which makes a 48-byte quACK.
const MIN_SUMS: u8 = 10;
/// Bounds on the packets in one report. The lower keeps quACKs to a small share of the ACKs.
const MIN_PACKETS: f64 = 16.0;
const MAX_PACKETS: f64 = 64.0;
/// A thin stream is reported on at once; a burst within this time shares one report.
const LATENCY_INTERVAL: Duration = Duration::from_micros(256);

#[derive(Debug)]
pub(super) struct Tuning {
    goal: Goal,
    /// The Control last sent.
    current: Control,
    threshold: u8,
    /// The largest recent difference, with exponential decay.
    need: f64,
    reports: u16,
}

impl Tuning {
    pub(super) fn new(goal: Goal) -> Self {
        Self {
            goal,
            current: Control::INITIAL,
            threshold: Control::INITIAL.threshold,
            need: 0.0,
            reports: 0,
        }
    }

    pub(super) fn threshold(&self) -> usize {
        self.threshold.into()
    }

    pub(super) fn interval(&self) -> Duration {
        self.current.interval
    }

    pub(super) fn on_report(&mut self, difference: usize) {
        self.reports = self.reports.saturating_add(1);
        self.need = (self.need * (1.0 - 1.0 / 64.0)).max(difference as f64);
    }

    /// Doubles the threshold, which takes a new epoch, if that would have let `lost` packets be
    /// found. Says whether it did.
    pub(super) fn widen(&mut self, lost: u64) -> bool {
        let widens =
            self.threshold < Control::MAX_THRESHOLD && lost <= 2 * u64::from(self.threshold);
        if widens {
            self.threshold *= 2;
        }
        widens
    }

    /// Whether the proxy's settings have drifted from what the path calls for, or run low on quota.
    pub(super) fn is_stale(&self, link_loss: Share, path: &Path) -> bool {
        let (wanted, current) = (self.wanted(link_loss, path), self.current);
        let far_apart = |a: f64, b: f64| a > 1.5 * b || b > 1.5 * a;
        self.reports >= RENEW_AFTER
            || wanted.sums > current.sums
            || far_apart(wanted.sums.into(), current.sums.into())
            || far_apart(wanted.packets.into(), current.packets.into())
            || far_apart(
                wanted.interval.as_secs_f64(),
                current.interval.as_secs_f64(),
            )
    }

    pub(super) fn next_control(&mut self, paused: bool, link_loss: Share, path: &Path) -> Control {
        self.current = self.wanted(link_loss, path);
        self.reports = 0;
        Control {
            packets: if paused { 0 } else { self.current.packets },
            ..self.current
        }
    }

    fn wanted(&self, link_loss: Share, path: &Path) -> Control {
        let interval = match self.goal {
            Goal::Latency => LATENCY_INTERVAL,
            // Even after a lost report, the next is then well ahead of the peer's acknowledgment.
            Goal::Throughput => (path.smoothed_rtt().saturating_sub(path.near_rtt()) / 3)
                .max(path.smoothed_rtt() / 8)
                .max(Duration::from_millis(1)),
        };
        let sums = ((1.5 * self.need) as u8)
            .min(self.threshold)
            .next_multiple_of(MIN_SUMS / 2);
        Control {
            threshold: self.threshold,
            sums: sums.clamp(MIN_SUMS, self.threshold),
            // About one loss a report leaves the sums room for bursts and lost reports.
            packets: link_loss.0.recip().clamp(MIN_PACKETS, MAX_PACKETS) as u8,
            interval,
            quota: QUOTA,
        }
    }
}
