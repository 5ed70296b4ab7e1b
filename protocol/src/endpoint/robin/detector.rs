//! Declares a missing packet lost by packet and time threshold (RFC 9002, section 6.1), and checks
//! each declaration against what the peer acknowledges.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::log::{PacketState, SentLog};
use crate::endpoint::path::Path;

/// kPacketThreshold (RFC 9002, section 6.1.1). It applies until the link is seen to reorder.
const PACKET_THRESHOLD: u64 = 3;
/// A packet reported lost but acknowledged cancels this many true reports, so a proxy must be right
/// four times in five. Reordering causes a few false reports from an honest one.
const CONTRADICTION_PENALTY: u32 = 4;
const MAX_PENALTY: u32 = 8 * CONTRADICTION_PENALTY;
/// Declared losses remembered for the peer to contradict.
const MAX_DECLARED: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct LossDetector {
    /// Positions that are [`PacketState::Missing`], in order.
    missing: Vec<u64>,
    /// The time threshold, once the link has been seen to reorder.
    reorder_window: Option<Duration>,
    declared: BTreeSet<u64>,
    penalty: u32,
}

/// How far the proxy has got, as one report shows.
#[derive(Clone, Copy, Debug)]
pub(super) struct Progress {
    /// The position after the furthest packet that it has.
    pub(super) position: u64,
    /// Whatever was sent at this time should have reached it.
    pub(super) time: Instant,
}

impl LossDetector {
    pub(super) fn on_missing(&mut self, positions: &[u64]) {
        self.missing.extend(positions);
        self.missing.sort_unstable();
    }

    /// Learns from a packet that was missing, or even declared lost, and then arrived.
    pub(super) fn on_late(&mut self, state: PacketState, number: Option<u64>, path: &Path) {
        let window = self.window(path);
        let wider = if state == PacketState::Lost {
            2 * window
        } else {
            window
        };
        // Past this, the peer's acknowledgments would show the loss first.
        self.reorder_window = Some(wider.min(path.smoothed_rtt() / 2).max(window));
        if let Some(number) = number {
            self.declared.remove(&number);
        }
    }

    /// Marks the packets that are now lost, and returns their positions.
    pub(super) fn detect(
        &mut self,
        progress: Progress,
        log: &mut SentLog,
        path: &Path,
    ) -> Vec<u64> {
        let (window, reorders) = (self.window(path), self.reorder_window.is_some());
        let mut lost = Vec::new();
        self.missing.retain(|&position| {
            let Some(entry) = log
                .get(position)
                .filter(|entry| entry.state == PacketState::Missing)
            else {
                return false;
            };
            let by_count = !reorders && progress.position > position + PACKET_THRESHOLD;
            let waits = !by_count && progress.time < entry.sent + window;
            if !waits {
                log.set_state(position, PacketState::Lost);
                lost.push(position);
            }
            waits
        });
        lost
    }

    pub(super) fn first_missing(&self) -> Option<u64> {
        self.missing.first().copied()
    }

    pub(super) fn forget_missing(&mut self) {
        self.missing.clear();
    }

    pub(super) fn window(&self, path: &Path) -> Duration {
        self.reorder_window
            .unwrap_or_else(|| (path.near_rtt() / 8).max(Duration::from_millis(1)))
    }

    pub(super) fn on_declared(&mut self, number: u64) {
        self.penalty = self.penalty.saturating_sub(1);
        self.declared.insert(number);
        if self.declared.len() > MAX_DECLARED {
            self.declared.pop_first();
        }
    }

    /// Returns how many of `numbers` had been declared lost.
    pub(super) fn on_acknowledged(&mut self, numbers: Range<u64>) -> u64 {
        let mut count = 0;
        while !numbers.is_empty()
            && let Some(&number) = self.declared.range(numbers.clone()).next()
        {
            self.declared.remove(&number);
            self.penalty += CONTRADICTION_PENALTY + 1;
            count += 1;
        }
        count
    }

    pub(super) fn is_proxy_faulty(&self) -> bool {
        self.penalty > MAX_PENALTY
    }
}
