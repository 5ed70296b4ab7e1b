//! The negotiated extensions of one tunnel. The request offers them, and the response accepts some.

use super::template::Protocol;
use super::{Mode, Options};
use crate::connection::Head;

/// From draft-yang-masque-dgram-retrans.
const REPAIR: &str = "dg-retrans";
const STREAM: &str = "sidekick-stream";
const IN_ORDER: &str = "sidekick-in-order";
const REPORTS: &str = "sidekick-reports";
const ECN: &str = "sidekick-ecn";
const CODED: &str = "sidekick-coded";

/// Makes a request one more stream of the tunnel whose stream ID it gives.
pub(super) const JOIN: &str = "sidekick-join";

/// A secret of the client's, in hexadecimal, by which it gets its IP addresses back.
pub(super) const LEASE: &str = "sidekick-lease";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Extensions {
    pub stream: bool,
    pub repair: bool,
    pub in_order: bool,
    pub reports: bool,
    /// Payloads keep their ECN codepoints, which takes an extension (RFC 9298, section 6.2).
    pub ecn: bool,
    pub coded: bool,
}

impl Extensions {
    pub fn wanted(options: &Options) -> Self {
        let repair = matches!(options.mode, Mode::Reliable | Mode::Tecc);
        Self {
            stream: options.mode == Mode::Stream,
            repair,
            in_order: repair && options.in_order,
            reports: options.mode == Mode::Tecc,
            ecn: options.ecn,
            coded: repair && options.coded && options.repairs > 0,
        }
    }

    pub fn read(head: &Head) -> Self {
        Self {
            stream: head.has_flag(STREAM),
            repair: head.has_flag(REPAIR),
            in_order: head.has_flag(IN_ORDER),
            reports: head.has_flag(REPORTS),
            ecn: head.has_flag(ECN),
            coded: head.has_flag(CODED),
        }
    }

    pub fn write(self, head: &mut Head) {
        let fields = [
            ("capsule-protocol", true),
            (STREAM, self.stream),
            (REPAIR, self.repair),
            (IN_ORDER, self.in_order),
            (REPORTS, self.reports),
            (ECN, self.ecn),
            (CODED, self.coded),
        ];
        for (name, _) in fields.into_iter().filter(|&(_, set)| set) {
            head.set_flag(name);
        }
    }

    /// An IP packet has its codepoint in its header, and its sender reads no reports.
    pub fn for_protocol(mut self, protocol: Protocol) -> Self {
        if protocol == Protocol::Ip {
            (self.ecn, self.reports) = (false, false);
        }
        self
    }

    /// Whether a payload that fits no datagram has no other way.
    pub fn needs_whole_datagrams(self, protocol: Protocol) -> bool {
        protocol == Protocol::Udp && !self.stream && !self.coded
    }

    /// Without QUIC datagrams (RFC 9221) a tunnel falls back to capsules, and keeps only ECN.
    pub fn with_datagram_support(self, available: bool) -> Self {
        match available && !self.stream {
            true => self,
            false => Self {
                stream: true,
                ecn: self.ecn,
                ..Self::default()
            },
        }
    }

    /// The offered extensions that the response accepts. Every proxy takes capsules, so `stream` stays.
    pub fn agreed(self, answer: Self) -> Self {
        Self {
            stream: self.stream,
            repair: self.repair && answer.repair,
            in_order: self.in_order && answer.in_order,
            reports: self.reports && answer.reports,
            ecn: self.ecn && answer.ecn,
            coded: self.coded && answer.coded,
        }
    }
}
