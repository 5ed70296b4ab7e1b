//! The answers to "who lost this packet?", and their counts.

use serde::Serialize;

/// Why a packet was lost between an endpoint and its proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LossReason {
    /// The link lost it, singly or in a burst, at about its usual rate.
    Random,
    /// The link lost it during a silence, such as a handover or a fade.
    Outage,
    /// Congestion: the bottleneck is saturated, and the link has shown no loss of its own.
    CleanLink,
    /// Congestion: more is being lost than the link explains.
    ExcessLoss,
    /// Congestion: another flow has just backed off from the same queue.
    RivalBackedOff,
    /// Congestion: a policer, an AQM or a shallow queue is at the load at which it last dropped.
    AtLimit,
    /// Congestion: more is being lost than a usable link loses.
    HeavyLoss,
    /// Congestion, for all that a sender with no proxy knows: the path has shown no loss of its own.
    Unexplained,
    /// The same: the path has loss of its own, but this packet met a queue.
    BehindQueue,
    /// Congestion: the bottleneck is loaded, and this flow has more of it than all others together.
    OverShare,
}

/// Lost packets, counted by [`LossReason`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LossReasons([u64; LossReason::ALL.len()]);

impl LossReason {
    const ALL: [Self; 10] = [
        Self::Random,
        Self::Outage,
        Self::CleanLink,
        Self::ExcessLoss,
        Self::RivalBackedOff,
        Self::AtLimit,
        Self::HeavyLoss,
        Self::Unexplained,
        Self::BehindQueue,
        Self::OverShare,
    ];

    /// Whether the sender is shown the loss, so that it slows down.
    pub fn is_congestion(self) -> bool {
        !matches!(self, Self::Random | Self::Outage)
    }

    /// Its name in statistics and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Random => "random",
            Self::Outage => "outage",
            Self::CleanLink => "clean_link",
            Self::ExcessLoss => "excess_loss",
            Self::RivalBackedOff => "rival_backed_off",
            Self::AtLimit => "at_limit",
            Self::HeavyLoss => "heavy_loss",
            Self::Unexplained => "unexplained",
            Self::BehindQueue => "behind_queue",
            Self::OverShare => "over_share",
        }
    }
}

impl LossReasons {
    /// The packets lost for one reason.
    pub fn get(&self, reason: LossReason) -> u64 {
        self.0[reason as usize]
    }

    /// Every reason, with its packets.
    pub fn iter(&self) -> impl Iterator<Item = (LossReason, u64)> {
        LossReason::ALL.into_iter().zip(self.0)
    }

    /// Counts `packets` more as lost for `reason`.
    pub fn add(&mut self, reason: LossReason, packets: u64) {
        self.0[reason as usize] += packets;
    }
}

impl Serialize for LossReasons {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(reason, count)| (reason.name(), count)))
    }
}
