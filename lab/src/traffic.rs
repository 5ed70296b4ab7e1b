//! Packets and bytes on the near link, by kind.

use serde::{Deserialize, Serialize};
use sidekick_units::{Bytes, Share};

/// What one flow offered to one direction of the near link, whether or not it arrived.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// QUIC datagrams from an endpoint.
    pub base: Tally,
    /// The proxy's reports of what it has received.
    pub quack: Tally,
    /// The client's reports of what it has received.
    pub eack: Tally,
    /// All other Sidekick messages.
    pub other: Tally,
    /// QUIC datagrams that the proxy sent again.
    pub repair: Tally,
    /// The proxy's repair symbols.
    #[serde(default)]
    pub symbol: Tally,
    /// The proxy's lists of the datagrams that its symbols cover.
    #[serde(default)]
    pub listing: Tally,
    /// The client's reports of the symbols that it needs.
    #[serde(default)]
    pub feedback: Tally,
    /// A strawman's echoes and their TCP acknowledgments.
    pub echo: Tally,
}

/// A number of packets and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// How many.
    pub packets: u64,
    /// Their size, with IP and UDP headers.
    pub bytes: u64,
}

/// What became of one flow's packets at one queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueDrops {
    /// Packets offered to the queue.
    pub packets: u64,
    /// Packets that it dropped.
    pub drops: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Base,
    Quack,
    Eack,
    Other,
    Repair,
    Symbol,
    Listing,
    Feedback,
    Echo,
}

impl Traffic {
    /// All kinds together.
    pub fn total(&self) -> Tally {
        let kinds = self.by_kind().map(|(_, tally)| tally);
        Tally {
            packets: kinds.iter().map(|tally| tally.packets).sum(),
            bytes: kinds.iter().map(|tally| tally.bytes).sum(),
        }
    }

    pub(crate) fn by_kind(&self) -> [(&'static str, Tally); 9] {
        [
            ("base", self.base),
            ("quACK", self.quack),
            ("eACK", self.eack),
            ("other", self.other),
            ("repair", self.repair),
            ("symbol", self.symbol),
            ("listing", self.listing),
            ("feedback", self.feedback),
            ("echo", self.echo),
        ]
    }

    pub(crate) fn add(&mut self, kind: Kind, size: Bytes) {
        let tally = match kind {
            Kind::Base => &mut self.base,
            Kind::Quack => &mut self.quack,
            Kind::Eack => &mut self.eack,
            Kind::Other => &mut self.other,
            Kind::Repair => &mut self.repair,
            Kind::Symbol => &mut self.symbol,
            Kind::Listing => &mut self.listing,
            Kind::Feedback => &mut self.feedback,
            Kind::Echo => &mut self.echo,
        };
        tally.packets += 1;
        tally.bytes += size.0;
    }
}

impl QueueDrops {
    /// Drops over packets, or zero if there were no packets.
    pub fn share(&self) -> Share {
        Share(self.drops as f64 / self.packets.max(1) as f64)
    }
}

impl Kind {
    /// The kind of a UDP payload. Only its sender can tell a repair from a base datagram.
    pub(crate) fn of(payload: &[u8]) -> Self {
        if !sidekick_protocol::is_message(payload) {
            return Self::Base;
        }
        match sidekick_protocol::message_kind(payload) {
            Some("report") => Self::Quack,
            Some("eack") => Self::Eack,
            Some("symbol") => Self::Symbol,
            Some("listing") => Self::Listing,
            Some("feedback") => Self::Feedback,
            _ => Self::Other,
        }
    }
}

/// Tells QUIC datagrams apart by their last bytes, which are part of an authentication tag.
pub(crate) fn fingerprint(payload: &[u8]) -> u64 {
    payload.last_chunk().copied().map_or(0, u64::from_le_bytes)
}
