//! Decides whether to hold gaps and to use coded repair, from the link, the sender and past
//! results.

use std::time::Instant;

use super::Receiver;
use super::coded::{Code, Coded};
use super::loss_sensitivity::{LossSensitivity, fills_link_despite_loss};
use super::method::Method;
use crate::LossReason;
use crate::endpoint::path::Path;
use sidekick_attribution::LinkState;

/// From this much loss on, BBR version 2 backs off.
const HEAVY_LOSS: f64 = 0.02;

impl Receiver {
    pub(super) fn is_holding_worthwhile(&self, path: &Path) -> bool {
        // Heavy loss slows any sender, so a deep queue is then another flow's and is left out.
        let loss = self.attribution.link_loss();
        let is_heavy = loss.state == LinkState::Lossy && loss.share >= HEAVY_LOSS;
        let near = if is_heavy {
            path.near_rtt_without(self.attribution.standing_queue())
        } else {
            path.near_rtt()
        };
        self.hold_history.is_worth_holding() && self.loss_sensitivity.justifies_holding(near, path)
    }

    /// Whether the sender fills the link in spite of its loss, so that help would only cost.
    pub(super) fn needs_no_help(&self, path: &Path) -> bool {
        matches!(self.loss_sensitivity, LossSensitivity::IgnoresLoss(_))
            || fills_link_despite_loss(&self.attribution, path)
    }

    pub(super) fn wanted_code(&self, path: &Path) -> Code {
        if self.needs_no_help(path) {
            Code::NONE
        } else {
            Code::choose(&self.attribution, path)
        }
    }

    /// A new epoch reveals what is held, so this waits for a moment with no gap.
    pub(super) fn maybe_begin_coding(&mut self, now: Instant, path: &Path) {
        let may_begin = self.may_code && !self.method.is_coded() && self.gaps.is_empty();
        if may_begin && self.wanted_code(path) != Code::NONE {
            log::debug!(
                "coded repair begins, at a near RTT of {:?}",
                path.near_rtt()
            );
            self.method = Method::Coded(Box::new(Coded::new()));
            self.proxy_losses = 0;
            self.attribution.restart_delays();
            self.begin_epoch(now);
        }
    }

    /// Counts a run of packets lost after the proxy, and returns the cause.
    pub(super) fn attribute(&mut self, now: Instant, packets: u64, path: &Path) -> LossReason {
        let reason = self.attribution.on_lost(now, packets);
        let rtt = path.min_rtt() + self.attribution.standing_queue();
        if reason.is_congestion()
            && self
                .backoff
                .on_congestion_signal(now, self.attribution.window(), rtt)
        {
            log::debug!("the sender ignores loss, so its gaps are no longer held");
            self.loss_sensitivity = LossSensitivity::IgnoresLoss(None);
        }
        self.stats.losses += packets;
        self.stats.loss_reasons.add(reason, packets);
        reason
    }
}
