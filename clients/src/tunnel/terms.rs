//! The extras of one tunnel. A request offers them, and the response names those that hold.

use crate::Head;

use super::{Mode, Options};

/// From draft-yang-masque-dgram-retrans.
const REPAIR: &str = "dg-retrans";
const STREAM: &str = "sidekick-stream";
const IN_ORDER: &str = "sidekick-in-order";
const REPORTS: &str = "sidekick-reports";
const ECN: &str = "sidekick-ecn";

/// Makes a request one more stream of the tunnel whose stream ID it gives.
pub(super) const JOIN: &str = "sidekick-join";

/// A structured field's Boolean (RFC 9651, section 3.3.6).
pub(crate) const TRUE: &str = "?1";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Terms {
    pub(super) stream: bool,
    pub(super) repair: bool,
    pub(super) in_order: bool,
    pub(super) reports: bool,
    /// Payloads keep their ECN codepoints, which takes an extension (RFC 9298, section 6.2).
    pub(super) ecn: bool,
}

impl Terms {
    pub(super) fn wanted(options: &Options) -> Self {
        let repair = matches!(options.mode, Mode::Reliable | Mode::Tecc);
        Self {
            stream: options.mode == Mode::Stream,
            repair,
            in_order: repair && options.in_order,
            reports: options.mode == Mode::Tecc,
            ecn: options.ecn,
        }
    }

    pub(super) fn read(head: &Head) -> Self {
        Self {
            stream: is_set(head, STREAM),
            repair: is_set(head, REPAIR),
            in_order: is_set(head, IN_ORDER),
            reports: is_set(head, REPORTS),
            ecn: is_set(head, ECN),
        }
    }

    pub(super) fn write(self, head: &mut Head) {
        let fields = [
            ("capsule-protocol", true),
            (STREAM, self.stream),
            (REPAIR, self.repair),
            (IN_ORDER, self.in_order),
            (REPORTS, self.reports),
            (ECN, self.ecn),
        ];
        for (name, _) in fields.into_iter().filter(|&(_, set)| set) {
            head.push(name, TRUE);
        }
    }

    /// What is left of them where QUIC datagrams are, or are not, to be had.
    pub(super) fn given_datagrams(self, available: bool) -> Self {
        match available && !self.stream {
            true => self,
            false => Self {
                stream: true,
                ecn: self.ecn,
                ..Self::default()
            },
        }
    }

    /// What is left of an offer after the answer. Any proxy takes capsules, asked or not.
    pub(super) fn agreed(self, answer: Self) -> Self {
        Self {
            stream: self.stream,
            repair: self.repair && answer.repair,
            in_order: self.in_order && answer.in_order,
            reports: self.reports && answer.reports,
            ecn: self.ecn && answer.ecn,
        }
    }
}

/// Parameters after the value are ignored.
pub(crate) fn is_set(head: &Head, name: &str) -> bool {
    let value = head
        .get(name)
        .and_then(|text| text.split(|&c| c == b';').next());
    value == Some(TRUE.as_bytes())
}
