//! Coded repair at the data receiver.
//!
//! The proxy lists the packets that it forwards, so the receiver knows exactly which are missing
//! ([`order`]). Repair symbols bring most of them with no round trip, at a rate that the receiver
//! chooses ([`rate`]). It asks for the rest ([`requests`]). This takes the place of eACKs.

mod exchange;
mod order;
mod parts;
mod rate;
mod reordering;
mod requests;

use std::time::{Duration, Instant};

use sidekick_coding::{Decoder, SymbolId};
use sidekick_quack::IdentifierRule;

use super::method::Unanswered;
use crate::Ecn;
use crate::wire::{CodeRate, Codepoints, ShortId, SymbolPart, shorten};
use order::{News, Order};
use parts::Parts;
pub(super) use rate::Code;
use reordering::Reordering;

/// Coded repair in one session.
#[derive(Debug)]
pub(super) struct Coded {
    epoch: Positions,
    /// What was last asked for.
    code: Code,
    /// The most that the proxy has shown that it will send.
    granted: CodeRate,
    /// The endpoint's clock and the proxy's at the first Listing.
    clocks: Option<(Instant, u32)>,
    unanswered: Unanswered<SentFeedback>,
    /// Base datagrams sent, and those that the proxy had seen, at the last answer. Both wrap.
    counted: Option<(u16, u16)>,
    news: News,
}

/// All that depends on positions, which start again with each epoch.
#[derive(Debug, Default)]
struct Positions {
    order: Order,
    reordering: Reordering,
    parts: Parts,
    decoder: Decoder,
    /// The decoded datagram that the application is about to hand back.
    decoded: Option<ShortId>,
}

#[derive(Clone, Copy, Debug)]
struct SentFeedback {
    at: Instant,
    epoch: u8,
    rate: CodeRate,
    /// The highest packet number received by then.
    highest: Option<u64>,
    /// Base datagrams sent by then, wrapping.
    sent: u16,
    idle: bool,
}

/// How a missing datagram came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Repair {
    Decoded,
    Retransmitted,
}

impl Coded {
    pub(super) fn new() -> Self {
        Self {
            epoch: Positions::default(),
            code: Code::NONE,
            granted: CodeRate(u8::MAX),
            clocks: None,
            unanswered: Unanswered::new(),
            counted: None,
            news: News::default(),
        }
    }

    pub(super) fn begin_epoch(&mut self) {
        self.epoch = Positions::default();
    }

    /// No repair will bring a packet up to this number.
    pub(super) fn settled(&self) -> Option<u64> {
        self.epoch.order.settled()
    }

    pub(super) fn on_datagram(
        &mut self,
        now: Instant,
        id: u32,
        payload: &[u8],
        soonest_repair: Duration,
    ) -> Option<Repair> {
        let (id, epoch) = (shorten(id), &mut self.epoch);
        let is_decoded = epoch.decoded.take() == Some(id);
        if !is_decoded {
            epoch.reordering.on_datagram(now, id, soonest_repair);
        }
        let filled = (epoch.order).on_datagram(now, id, payload, &mut epoch.decoder)?;
        if is_decoded {
            Some(Repair::Decoded)
        } else {
            (filled.asks > 0).then_some(Repair::Retransmitted)
        }
    }

    /// Whether the last datagram was one that had been missing.
    pub(super) fn was_missing(&self) -> bool {
        self.epoch.order.was_missing()
    }

    /// Gives the packet number of the last datagram.
    pub(super) fn on_number(&mut self, number: u64) {
        self.epoch.order.on_number(number);
    }

    /// Replaces `out` with the next decoded datagram that is still wanted, if there is one. It has
    /// to bear the identifier that was listed for its position.
    pub(super) fn poll_decoded(&mut self, rule: IdentifierRule, out: &mut Vec<u8>) -> Option<Ecn> {
        let epoch = &mut self.epoch;
        while let Some((position, datagram)) = epoch.decoder.poll_recovered() {
            datagram.clone_into(out);
            if let Some(id) = rule.identify(out).map(shorten)
                && epoch.order.relist(position, id, &mut epoch.decoder)
            {
                epoch.decoded = Some(id);
                return epoch.order.ecn(position);
            }
        }
        None
    }

    /// Leaves to the sender every packet that has been missing since `time` or before.
    pub(super) fn give_up(&mut self, time: Instant) {
        let missing = self.epoch.order.missing_mut();
        missing.drain(..missing.partition_point(|missing| missing.since <= time));
    }

    /// Takes a part of the symbol whose window ends before position `end`. Returns whether that
    /// completes a symbol.
    fn on_symbol_part(&mut self, end: u64, part: &SymbolPart<'_>) -> bool {
        let Some((first, whole)) =
            (end.checked_sub(part.window.into())).zip(self.epoch.parts.add(part))
        else {
            return false;
        };
        let Ok((codepoints, symbol)) = Codepoints::read(whole, part.window) else {
            return false;
        };
        self.epoch.order.on_codepoints(first..end, codepoints);
        let id = SymbolId {
            first,
            count: part.window,
            key: part.key,
        };
        // A symbol over an outage has too many unknowns to be of use, and retransmission serves.
        self.epoch.decoder.add_symbol(id, symbol).ok();
        true
    }
}
