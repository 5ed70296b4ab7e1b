//! Recovers lost segments, and turns segments back into payloads.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use sidekick_coding::{Decoder, SymbolId};

use super::message::{self, MAX_PAYLOAD, Message, Part, RECEIPT_LEN, Segment};
use super::order::Order;
use crate::connection::{MemoryAccount, Reservation};
use crate::driver::earliest;
use crate::tunnel::payload::Payload;
use crate::tunnel::stats::Stats;

/// A decoder holds 1 to 3 MB. A tunnel that gets none is repaired by retransmission.
const MAX_DECODERS: u64 = 8;
const MAX_DECODERS_BY_ENDPOINT: u64 = 256;
const DECODER_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// First halves that wait for their second. More displace the oldest.
const MAX_HEADS: usize = 256;

pub(in crate::tunnel) struct Receiver {
    order: Order,
    /// With the time of its last use.
    decoder: Option<(Decoder, Instant)>,
    /// Counts that decoder among those of the connection and of the endpoint.
    decoders: Reservation,
    /// A segment with its header, in one piece for the decoder.
    scratch: Vec<u8>,
    /// Segments that need not wait.
    in_order: VecDeque<(u64, Segment)>,
    heads: BTreeMap<u64, Bytes>,
    owes_receipt: bool,
    /// One more than the newest segment that arrived by itself.
    arrived_end: u64,
}

impl Receiver {
    pub fn new(decoders: MemoryAccount) -> Self {
        Self {
            order: Order::default(),
            decoder: None,
            decoders: Reservation::new(decoders),
            scratch: Vec::new(),
            in_order: VecDeque::new(),
            heads: BTreeMap::new(),
            owes_receipt: false,
            arrived_end: 0,
        }
    }

    /// If a message is the newest segment yet, returns how many before it have not arrived.
    pub fn note_arrival(&mut self, message: &Message) -> Option<u64> {
        let &Message::Segment { position, .. } = message else {
            return None;
        };
        let position = message::expand(position, self.order.end());
        let missing = position.checked_sub(self.arrived_end)?;
        self.arrived_end = position + 1;
        Some(missing)
    }

    /// Takes a segment or a symbol. What it yields waits behind a gap for at most `hold`.
    pub fn handle(&mut self, now: Instant, message: Message, hold: Duration, counts: &mut Stats) {
        match message {
            Message::Segment { segment, .. } if segment.bytes.len() > MAX_PAYLOAD => {
                counts.malformed += 1;
            }
            Message::Segment {
                position,
                is_protected,
                segment,
            } => {
                let position = message::expand(position, self.order.end());
                if is_protected {
                    self.start_decoder(now);
                }
                if let Some((decoder, _)) = &mut self.decoder {
                    self.scratch.clear();
                    for piece in segment.pieces() {
                        self.scratch.extend_from_slice(piece);
                    }
                    decoder.add_packet(position, &self.scratch);
                }
                self.accept(position, segment, now + hold);
            }
            Message::Symbol {
                first,
                count,
                key,
                bytes,
            } => {
                let first = message::expand(first, self.order.end());
                self.start_decoder(now);
                if let Some((decoder, _)) = &mut self.decoder {
                    // A symbol that comes too late, or in an outage, is of no use but no fault.
                    let _ = decoder.add_symbol(SymbolId { first, count, key }, &bytes);
                }
            }
            Message::Receipt { .. } => {}
        }
        while let Some((decoder, _)) = &mut self.decoder
            && let Some((position, bytes)) = decoder.poll_recovered()
        {
            if let Some(segment) = Segment::parse(Bytes::copy_from_slice(bytes))
                && self.accept(position, segment, now + hold)
            {
                counts.recovered += 1;
                self.owes_receipt = true;
            }
        }
    }

    /// The next payload that is in order, or whose gap has been given up.
    pub fn poll_payload(&mut self, now: Instant, skip_gaps: bool) -> Option<Payload> {
        loop {
            let next = self.in_order.pop_front();
            let (position, segment) = next.or_else(|| self.order.pop(now, skip_gaps))?;
            if let Some(payload) = self.reassemble(position, segment) {
                return Some(payload);
            }
        }
    }

    /// Tells the sender of recovered segments, which QUIC reports to it as lost.
    pub fn poll_receipt(&mut self) -> Option<Message> {
        if !std::mem::take(&mut self.owes_receipt) {
            return None;
        }
        let first = self.order.end().saturating_sub(8 * RECEIPT_LEN as u64);
        let mut bits = [0; RECEIPT_LEN];
        for index in 0..8 * RECEIPT_LEN {
            bits[index / 8] |= u8::from(self.order.has_seen(first + index as u64)) << (index % 8);
        }
        Some(Message::Receipt { first, bits })
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.order.poll_timeout(), self.decoder_expiry()])
    }

    /// Call [`poll_payload`](Self::poll_payload) afterwards.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.decoder_expiry().is_some_and(|at| at <= now) {
            self.decoder = None;
            self.decoders.set(0);
        }
    }

    /// The memory of what waits behind gaps.
    pub fn size(&self) -> usize {
        self.order.size()
    }

    fn decoder_expiry(&self) -> Option<Instant> {
        Some(self.decoder.as_ref()?.1 + DECODER_IDLE_TIMEOUT)
    }

    fn start_decoder(&mut self, now: Instant) {
        let account = self.decoders.account();
        if let Some((_, used_at)) = &mut self.decoder {
            *used_at = now;
        } else if account.connection.get() < MAX_DECODERS
            && account.endpoint.get() < MAX_DECODERS_BY_ENDPOINT
        {
            self.decoder = Some((Decoder::default(), now));
            self.decoders.set(1);
        }
    }

    /// Returns whether the segment is new.
    fn accept(&mut self, position: u64, segment: Segment, until: Instant) -> bool {
        if self.order.has_seen(position) {
            return false;
        }
        if let Some(segment) = self.order.insert(position, segment, until) {
            self.in_order.push_back((position, segment));
        }
        true
    }

    fn reassemble(&mut self, position: u64, segment: Segment) -> Option<Payload> {
        let ecn = segment.ecn();
        let bytes = match segment.part() {
            Part::Whole => segment.bytes,
            Part::Head => {
                if self.heads.len() == MAX_HEADS {
                    self.heads.pop_first();
                }
                self.heads.insert(position, segment.bytes);
                return None;
            }
            Part::Tail => {
                let head = self.heads.remove(&position.checked_sub(1)?)?;
                [head, segment.bytes].concat().into()
            }
        };
        Some(Payload { bytes, ecn })
    }
}
