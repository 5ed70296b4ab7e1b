//! Builds the proxy's Symbols and Listings.

use std::ops::Range;
use std::time::Instant;

use super::{Coder, LISTINGS, SendContext, TOKENS_PER_SYMBOL, Workspace};
use crate::Ecn;
use crate::proxy::cache::Cache;
use crate::wire::{Answer, Codepoints, Kind, Listing, MAX_PART_SIZE, ShortId, SymbolPart, shorten};

impl Coder {
    pub(super) fn send_symbol(
        &mut self,
        end: u64,
        cx: &mut SendContext<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        self.tokens -= TOKENS_PER_SYMBOL;
        self.covered = end;
        let oldest = self.origin.max(cx.cache.positions().start);
        let window = end.saturating_sub(self.window.into()).max(oldest)..end;
        if window.is_empty() || !self.budget.allows_symbol() {
            return;
        }
        self.key = self.key.wrapping_add(1);
        let Workspace {
            encoder,
            ids,
            whole,
        } = &mut *cx.workspace;
        let packets = window.clone().map(|position| cx.cache.packet(position));
        whole.clear();
        Codepoints::write(window.clone().map(|at| cx.cache.ecn(at)), whole);
        whole.extend_from_slice(encoder.encode(self.key, packets));
        let parts = whole.len().div_ceil(MAX_PART_SIZE);
        for (index, bytes) in whole.chunks(whole.len().div_ceil(parts)).enumerate() {
            let positions = self.next_listed(end, Listing::MAX_IDS_IN_SYMBOL);
            let listing = self.listing(cx.outbox.now, positions, cx.cache, ids);
            let part = SymbolPart {
                key: self.key,
                window: (window.end - window.start) as u8,
                index: index as u8,
                parts: parts as u8,
                bytes,
            };
            let epoch = self.epoch.unwrap_or(0);
            let len = cx
                .outbox
                .message_with_ecn(Kind::Symbol, epoch, self.ecn, |out| {
                    listing.write(out);
                    part.write(out);
                });
            self.budget.spend(len);
            self.symbol_bytes += len as u64;
        }
        self.symbols += 1;
    }

    pub(super) fn send_listing(
        &mut self,
        end: u64,
        answer: Option<Answer>,
        cx: &mut SendContext<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        let positions = self.next_listed(end, Listing::MAX_IDS);
        self.send_ids(positions, answer, cx);
    }

    pub(super) fn send_ids(
        &self,
        positions: Range<u64>,
        answer: Option<Answer>,
        cx: &mut SendContext<'_, impl FnMut(&[u8], Ecn)>,
    ) {
        let listing = self.listing(cx.outbox.now, positions, cx.cache, &mut cx.workspace.ids);
        let listing = Listing { answer, ..listing };
        cx.outbox
            .message(Kind::Listing, self.epoch.unwrap_or(0), |out| {
                listing.write(out);
            });
    }

    /// The positions for the next message to list, up to `end`.
    fn next_listed(&mut self, end: u64, max: u64) -> Range<u64> {
        let repeats = if self.rate.0 > 0 { LISTINGS - 1 } else { 0 };
        let start = self.listed[repeats].clamp(end.saturating_sub(max), end);
        self.listed.rotate_right(1);
        self.listed[0] = end.max(self.listed[1]);
        start..end
    }

    fn listing<'i>(
        &self,
        now: Instant,
        positions: Range<u64>,
        cache: &Cache,
        ids: &'i mut Vec<ShortId>,
    ) -> Listing<'i> {
        ids.clear();
        let runs = cache.ids(positions.start.max(self.origin)..positions.end);
        ids.extend(runs.into_iter().flatten().copied().map(shorten));
        Listing {
            time: now.saturating_duration_since(self.started).as_micros() as u32,
            first: (positions.end - ids.len() as u64).wrapping_sub(self.origin) as u32,
            ids,
            answer: None,
        }
    }
}
