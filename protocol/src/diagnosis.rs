//! Answers "is it helping, and if not, why not?" in the same words at the endpoint and the proxy.

use std::fmt;

use crate::proxy::SessionStats;
use crate::{LossReasons, Stats, Status};

/// What assistance has done for a flow. It displays as a sentence for a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Diagnosis {
    /// Losses on the near link are repaired, or reported to the sender early.
    Helping,
    /// The proxy reports on an upload, whose losses only the endpoint knows.
    Reporting,
    /// Assistance is off.
    Off,
    /// No proxy has answered.
    NoProxy,
    /// The proxy has stopped answering.
    ProxySilent,
    /// The proxy's claims proved false.
    Distrusted,
    /// The endpoint has not answered the proxy's Accept.
    Unconfirmed,
    /// The flow has carried nothing.
    Idle,
    /// The near link has lost nothing.
    NoLoss,
    /// The losses are on the far segment.
    FarLoss,
    /// The near losses are congestion.
    Congestion,
    /// The endpoint leaves the near losses to the sender.
    LeftToSender,
    /// The two ends disagree on which packets have passed.
    PartialView,
}

impl Stats {
    /// What assistance has done for this connection so far.
    pub fn diagnosis(&self) -> Diagnosis {
        match self.status {
            Status::Off => return Diagnosis::Off,
            Status::Searching if self.sessions == 0 => return Diagnosis::NoProxy,
            Status::Silent => return Diagnosis::ProxySilent,
            Status::Distrusted => return Diagnosis::Distrusted,
            Status::Searching | Status::Assisted => {}
        }
        let (robin, packrat) = (&self.robin, &self.packrat);
        let lost = robin.losses + packrat.losses;
        let helped = packrat.repaired + robin.losses.saturating_sub(robin.congestion_losses);
        let congestion = robin.congestion_losses + congestion_in(&packrat.loss_reasons);
        if robin.resets + packrat.resets > helped {
            Diagnosis::PartialView
        } else if packrat.gaps_unfillable > lost {
            Diagnosis::FarLoss
        } else if lost == 0 {
            Diagnosis::NoLoss
        } else if 2 * congestion > lost {
            Diagnosis::Congestion
        } else if 2 * helped >= lost {
            Diagnosis::Helping
        } else {
            Diagnosis::LeftToSender
        }
    }
}

impl SessionStats {
    /// What a confirmed session has done for its flow, as far as the proxy can tell.
    pub fn diagnosis(&self) -> Diagnosis {
        if self.packets_from_endpoint + self.packets_to_endpoint == 0 {
            Diagnosis::Idle
        } else if 2 * self.decode_failures > self.eacks {
            Diagnosis::PartialView
        } else if self.reports > 0 && self.packets_from_endpoint > self.packets_to_endpoint {
            Diagnosis::Reporting
        } else if self.losses == 0 {
            Diagnosis::NoLoss
        } else if 2 * (self.repairs + self.symbols) >= self.losses {
            Diagnosis::Helping
        } else {
            Diagnosis::LeftToSender
        }
    }
}

fn congestion_in(reasons: &LossReasons) -> u64 {
    let counts = reasons.iter().filter(|(reason, _)| reason.is_congestion());
    counts.map(|(_, packets)| packets).sum()
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Helping => "The gateway is making up for packets that the link to it loses.",
            Self::Reporting => "The gateway is telling the client which uploaded packets arrive.",
            Self::Off => "No help: assistance is turned off.",
            Self::NoProxy => {
                "No help: no gateway answered. Check that sidekick-proxy runs on the interface \
                 that faces this client."
            }
            Self::ProxySilent => "No help: the gateway has stopped answering.",
            Self::Distrusted => "No help: the gateway's reports proved false, so it is ignored.",
            Self::Unconfirmed => {
                "No help: the client has not answered the gateway. A firewall may be dropping \
                 their messages."
            }
            Self::Idle => "No help is needed: the flow has carried nothing.",
            Self::NoLoss => "No help is needed: the link to the gateway has lost nothing.",
            Self::FarLoss => "No help: the losses are beyond the gateway, which cannot repair them.",
            Self::Congestion => {
                "No help: the link is full, and its losses have to reach the sender to slow it down."
            }
            Self::LeftToSender => {
                "No help: the client leaves its losses to the sender, because the link is full or \
                 the sender is not slowed by them."
            }
            Self::PartialView => {
                "No help: the gateway sees only part of the flow. Check that all of it crosses one \
                 interface, and that the proxy has CPU time."
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LossReason;

    #[test]
    fn the_endpoint_names_what_became_of_most_losses() {
        let mut stats = Stats::default();
        assert_eq!(stats.diagnosis(), Diagnosis::NoProxy);
        (stats.status, stats.sessions) = (Status::Assisted, 1);
        assert_eq!(stats.diagnosis(), Diagnosis::NoLoss);
        stats.packrat.gaps_unfillable = 3;
        assert_eq!(stats.diagnosis(), Diagnosis::FarLoss);
        stats.packrat.losses = 10;
        assert_eq!(stats.diagnosis(), Diagnosis::LeftToSender);
        stats.packrat.repaired = 9;
        assert_eq!(stats.diagnosis(), Diagnosis::Helping);
        stats.packrat.losses = 40;
        stats.packrat.loss_reasons.add(LossReason::CleanLink, 30);
        assert_eq!(stats.diagnosis(), Diagnosis::Congestion);
    }
}
