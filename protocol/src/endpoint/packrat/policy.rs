//! Whether holding gaps and coding pay, given the link, the sender and how they have turned out.

use std::time::Instant;

use super::Receiver;
use super::coded::{Code, Coded};
use super::method::Method;
use super::starvation::{Starvation, is_filled_anyway};
use crate::LossReason;
use crate::endpoint::path::Path;
use sidekick_attribution::LinkState;

/// From this much loss on, BBR version 2 backs off.
const HARSH_LOSS: f64 = 0.02;

impl Receiver {
    pub(super) fn is_holding_worthwhile(&self, path: &Path) -> bool {
        // Where loss slows any sender, a deep queue is someone else's and no sign of a full rate.
        let loss = self.attribution.link_loss();
        let is_harsh = loss.state == LinkState::Lossy && loss.share >= HARSH_LOSS;
        let near = if is_harsh {
            path.near_without(self.attribution.standing_queue())
        } else {
            path.near()
        };
        self.record.is_worth_holding() && self.starvation.justifies_holding(near, path)
    }

    /// Whether the sender fills the link in spite of its loss, so that help would only cost.
    pub(super) fn needs_no_help(&self, path: &Path) -> bool {
        matches!(self.starvation, Starvation::IgnoresLoss(_))
            || is_filled_anyway(&self.attribution, path)
    }

    pub(super) fn wanted_code(&self, path: &Path) -> Code {
        if self.needs_no_help(path) {
            Code::NONE
        } else {
            Code::choose(&self.attribution, path)
        }
    }

    /// A new epoch reveals what is held, so this waits for a moment with no gap.
    pub(super) fn begin_coding_if_it_pays(&mut self, now: Instant, path: &Path) {
        let may_begin = self.may_code && !self.method.is_coded() && self.gaps.is_empty();
        if may_begin && self.wanted_code(path) != Code::NONE {
            self.method = Method::Coded(Box::new(Coded::new()));
            self.proxy_losses = 0;
            self.attribution.restart_delays();
            self.begin_epoch(now);
        }
    }

    /// Counts a run of packets lost after the proxy, and says who lost them.
    pub(super) fn attribute(&mut self, now: Instant, packets: u64, path: &Path) -> LossReason {
        let reason = self.attribution.on_lost(now, packets);
        let rtt = path.whole_min() + self.attribution.standing_queue();
        if reason.is_congestion() && self.response.on_shown(now, self.attribution.window(), rtt) {
            self.starvation = Starvation::IgnoresLoss(None);
        }
        self.stats.losses += packets;
        self.stats.loss_reasons.add(reason, packets);
        reason
    }
}
