//! Coded repair at the data receiver.
//!
//! The proxy lists the packets that it forwards, so the receiver knows exactly which are missing
//! ([`order`]). Repair symbols bring most of them with no round trip, at a rate that the receiver
//! chooses ([`rate`]). It asks for the rest ([`requests`]). This takes the place of eACKs.

mod order;
mod parts;
mod rate;
mod reordering;
pub(crate) mod requests;
mod sizes;

use std::time::{Duration, Instant};

use sidekick_coding::{Decoder, SymbolId};
use sidekick_quack::IdentifierRule;

use super::unanswered::Unanswered;
use crate::Ecn;
use crate::wire::{CodeRate, Codepoints, ShortId, SymbolPart, shorten};
pub(crate) use order::TooMuchMissing;
use order::{ListingOutcome, Order};
use parts::Parts;
pub(crate) use rate::Code;
use reordering::Reordering;
use sizes::Sizes;

/// Coded repair in one session.
#[derive(Debug)]
pub(crate) struct Coded {
    pub(crate) epoch: Positions,
    /// What was last asked for.
    pub(crate) code: Code,
    /// The highest rate that the proxy is known to allow.
    pub(crate) granted: CodeRate,
    /// The endpoint's clock and the proxy's at the first Listing.
    clocks: Option<(Instant, u32)>,
    pub(crate) unanswered: Unanswered<SentFeedback>,
    /// Base datagrams sent, and those that the proxy had seen, at the last answer. Both wrap.
    counted: Option<(u16, u16)>,
    pub(crate) listed: ListingOutcome,
    sizes: Sizes,
}

/// All that depends on positions, which start again with each epoch.
#[derive(Debug, Default)]
pub(crate) struct Positions {
    pub(crate) order: Order,
    pub(crate) reordering: Reordering,
    parts: Parts,
    pub(crate) decoder: Decoder,
    /// The decoded datagram that the application is about to hand back.
    decoded: Option<ShortId>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SentFeedback {
    pub(crate) at: Instant,
    pub(crate) epoch: u8,
    pub(crate) rate: CodeRate,
    /// The highest packet number received by then.
    pub(crate) highest: Option<u64>,
    /// Base datagrams sent by then, wrapping.
    pub(crate) sent: u16,
    pub(crate) idle: bool,
}

/// How a missing datagram came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repair {
    Decoded,
    Retransmitted,
}

impl Coded {
    pub(crate) fn new() -> Self {
        Self {
            epoch: Positions::default(),
            code: Code::NONE,
            granted: CodeRate(u8::MAX),
            clocks: None,
            unanswered: Unanswered::new(),
            counted: None,
            listed: ListingOutcome::default(),
            sizes: Sizes::default(),
        }
    }

    pub(crate) fn begin_epoch(&mut self) {
        self.epoch = Positions::default();
    }

    /// No repair will bring a packet up to this number.
    pub(crate) fn settled(&self) -> Option<u64> {
        self.epoch.order.settled()
    }

    pub(crate) fn on_datagram(
        &mut self,
        now: Instant,
        id: u32,
        payload: &[u8],
        soonest_repair: Duration,
    ) -> Option<Repair> {
        let (id, epoch) = (shorten(id), &mut self.epoch);
        let is_decoded = epoch.decoded.take() == Some(id);
        if !is_decoded {
            self.sizes.on_arrival(payload.len());
            epoch.reordering.on_datagram(now, id, soonest_repair);
        }
        let filled = epoch
            .order
            .on_datagram(now, id, payload, &mut epoch.decoder)?;
        if is_decoded {
            Some(Repair::Decoded)
        } else {
            (filled.asks > 0).then_some(Repair::Retransmitted)
        }
    }

    /// Whether the last datagram was one that had been missing.
    pub(crate) fn was_missing(&self) -> bool {
        self.epoch.order.was_missing()
    }

    /// Gives the packet number of the last datagram.
    pub(crate) fn on_number(&mut self, number: u64) {
        self.epoch.order.on_number(number);
    }

    /// Replaces `out` with the next decoded datagram that is still wanted, if there is one. It has
    /// to bear the identifier that was listed for its position.
    pub(crate) fn poll_decoded(&mut self, rule: IdentifierRule, out: &mut Vec<u8>) -> Option<Ecn> {
        let epoch = &mut self.epoch;
        while let Some((position, datagram)) = epoch.decoder.poll_recovered() {
            datagram.clone_into(out);
            if let Some(id) = rule.identify(out).map(shorten)
                && epoch.order.relist(position, id, &mut epoch.decoder)
            {
                let since = epoch.order.missing_since(position)?;
                if self.sizes.admits(out.len(), since) {
                    epoch.decoded = Some(id);
                    return epoch.order.ecn(position);
                }
                epoch.order.abandon(position);
            }
        }
        None
    }

    /// Leaves to the sender every packet that has been missing since `time` or before.
    pub(crate) fn give_up(&mut self, time: Instant) {
        let missing = &mut self.epoch.order.missing;
        missing.drain(..missing.partition_point(|missing| missing.since <= time));
    }

    /// Takes a part of the symbol whose window ends before position `end`. Returns whether that
    /// completes a symbol.
    pub(crate) fn on_symbol_part(&mut self, end: u64, part: &SymbolPart<'_>) -> bool {
        let Some((first, whole)) = end
            .checked_sub(part.window.into())
            .zip(self.epoch.parts.add(part))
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
        // A symbol that covers an outage has too many unknowns, and retransmission repairs those.
        self.epoch.decoder.add_symbol(id, symbol).ok();
        true
    }

    /// Whether a packet is awaited, so that answers have to keep coming.
    pub(crate) fn is_waiting(&self) -> bool {
        !self.epoch.order.missing.is_empty()
    }

    /// The delay of a message sent at the proxy's `time`, plus an unknown constant.
    pub(crate) fn one_way_delay(&mut self, now: Instant, time: u32) -> Duration {
        let (ours, theirs) = *self.clocks.get_or_insert((now, time));
        let elapsed = now.saturating_duration_since(ours).as_micros() as u32;
        let change = elapsed.wrapping_sub(time.wrapping_sub(theirs));
        // Half the range as the constant keeps a fall in delay from wrapping.
        Duration::from_micros(change.wrapping_add(1 << 31).into())
    }

    /// Returns how many of our datagrams have reached the proxy since the last answer, and how many
    /// were lost.
    pub(crate) fn count_reverse(&mut self, sent: u16, seen: u16) -> (u64, u64) {
        let (sent_before, seen_before) = self.counted.unwrap_or((sent, seen));
        let newly_sent = sent.wrapping_sub(sent_before);
        let delivered = seen.wrapping_sub(seen_before).min(newly_sent);
        self.counted = Some((sent, seen));
        (delivered.into(), (newly_sent - delivered).into())
    }
}
