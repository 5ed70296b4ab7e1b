//! The wire format, version 1. `docs/wire-format.md` gives it field by field.

mod coded;
mod codepoints;
mod handshake;
mod packrat;
mod reader;
mod robin;
mod usage;

pub(crate) use coded::{
    Answer, CodeRate, Coding, Feedback, Listing, MAX_PART_SIZE, MAX_PARTS, MAX_RUNS, Run, ShortId,
    SymbolPart, shorten, widen,
};
pub(crate) use codepoints::Codepoints;
pub(crate) use handshake::{
    Accept, Cookie, Discover, KeyHint, Offer, Open, PublicKey, Services, key_hint, mapped_octets,
};
pub(crate) use packrat::{Eack, MAX_QUERIES, Manifest, NO_PACKET, Outcome, Query, Verdict};
use reader::Reader;
pub(crate) use robin::{Control, Report};
pub(crate) use usage::Usage;

use crate::Rejected;

/// The first bytes of every message. QUIC, RTP, DTLS and STUN all discard a datagram that starts
/// with this byte (RFC 9443).
pub const MAGIC: [u8; 3] = [0x0b, b'S', b'K'];
/// No message is larger, so any path that carries QUIC carries them whole.
pub const MAX_MESSAGE_SIZE: usize = 1200;

const VERSION: u8 = 1;
pub(crate) const TAG_SIZE: usize = 8;

/// Whether `payload` claims to be a Sidekick message, not a datagram of the base protocol.
pub fn is_message(payload: &[u8]) -> bool {
    payload.starts_with(&MAGIC)
}

/// The name of the kind of message that `payload` claims to be, for logs and accounting.
pub fn message_kind(payload: &[u8]) -> Option<&'static str> {
    let kind = Message::parse(payload).ok()?.header.kind;
    Some(Kind::ALL[kind as usize - 1].1)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Discover = 1,
    Offer,
    Open,
    Accept,
    Control,
    Report,
    Eack,
    Verdict,
    Close,
    Manifest,
    Feedback,
    Listing,
    Symbol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) kind: Kind,
    /// Robin's in a Control or Report, zero in the handshake, and otherwise Packrat's.
    pub(crate) epoch: u8,
    /// Zero until the proxy has accepted.
    pub(crate) session: u32,
    pub(crate) sequence: u32,
}

/// A message whose header is parsed, and whose tag is not yet checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Message<'a> {
    pub(crate) header: Header,
    pub(crate) usage: Option<Usage>,
    pub(crate) body: &'a [u8],
    pub(crate) bytes: &'a [u8],
}

impl Kind {
    /// In order of number, with the names for logs.
    const ALL: [(Self, &str); 13] = [
        (Self::Discover, "discover"),
        (Self::Offer, "offer"),
        (Self::Open, "open"),
        (Self::Accept, "accept"),
        (Self::Control, "control"),
        (Self::Report, "report"),
        (Self::Eack, "eack"),
        (Self::Verdict, "verdict"),
        (Self::Close, "close"),
        (Self::Manifest, "manifest"),
        (Self::Feedback, "feedback"),
        (Self::Listing, "listing"),
        (Self::Symbol, "symbol"),
    ];

    fn has_tag(self) -> bool {
        !matches!(self, Self::Discover | Self::Offer | Self::Open)
    }

    fn may_carry_usage(self) -> bool {
        matches!(
            self,
            Self::Report | Self::Verdict | Self::Manifest | Self::Listing | Self::Symbol
        )
    }
}

impl Header {
    pub(crate) fn new(kind: Kind, epoch: u8, session: u32, sequence: u32) -> Self {
        Self {
            kind,
            epoch,
            session,
            sequence,
        }
    }

    /// The low half of the sequence number, by which another message refers to this one.
    pub(crate) fn echo(self) -> u16 {
        self.sequence as u16
    }

    /// Empties `out` and starts a message in it.
    pub(crate) fn begin(self, out: &mut Vec<u8>) {
        self.begin_with(None, out);
    }

    /// The same for a message of the proxy's that may carry totals.
    pub(crate) fn begin_with(self, usage: Option<Usage>, out: &mut Vec<u8>) {
        let flag = usage.map_or(0, |_| Usage::FLAG);
        out.clear();
        out.extend(MAGIC);
        out.extend([VERSION, self.kind as u8 | flag, self.epoch]);
        out.extend(self.session.to_be_bytes());
        out.extend(self.sequence.to_be_bytes());
        if let Some(usage) = usage {
            usage.write(out);
        }
    }

    /// The header of a message that comes before the session.
    pub(crate) fn handshake(kind: Kind, sequence: u32) -> Self {
        Self::new(kind, 0, 0, sequence)
    }
}

impl<'a> Message<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(bytes.strip_prefix(&MAGIC).ok_or(Rejected::NotAMessage)?);
        if bytes.len() > MAX_MESSAGE_SIZE {
            return Err(Rejected::Oversized);
        }
        let [version, kind, epoch] = reader.array()?;
        let has_usage = kind & Usage::FLAG != 0;
        let number = usize::from(kind & !Usage::FLAG);
        let kind = match Kind::ALL.get(number.wrapping_sub(1)) {
            Some(&(kind, _)) if version == VERSION && (!has_usage || kind.may_carry_usage()) => {
                kind
            }
            _ => return Err(Rejected::Unsupported),
        };
        let header = Header::new(kind, epoch, reader.u32()?, reader.u32()?);
        let usage = has_usage.then(|| Usage::read(&mut reader)).transpose()?;
        let mut body = reader.rest();
        if kind.has_tag() {
            let tagged = body.split_last_chunk::<TAG_SIZE>();
            (body, _) = tagged.ok_or(Rejected::Truncated)?;
        }
        Ok(Self {
            header,
            usage,
            body,
            bytes,
        })
    }
}

/// Refuses a sequence number that is not above all before it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct HighestSequence(u32);

impl HighestSequence {
    pub(crate) fn admit(&mut self, sequence: u32) -> Result<(), Rejected> {
        // Serial-number comparison (RFC 1982), so that a long session may wrap.
        if sequence.wrapping_sub(self.0).cast_signed() <= 0 {
            return Err(Rejected::Stale);
        }
        self.0 = sequence;
        Ok(())
    }

    /// Moves on to `sequence` if it is newer, and returns how many numbers that passes over.
    pub(crate) fn skip_to(&mut self, sequence: u32) -> u32 {
        let skipped = sequence.wrapping_sub(self.0).wrapping_sub(1);
        self.admit(sequence).map_or(0, |()| skipped)
    }
}

/// Refuses a sequence number that has been seen, or is 64 or more behind the newest (RFC 4303,
/// section 3.4.3).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AntiReplayWindow {
    newest: u32,
    /// Bit n stands for the number n before the newest.
    seen: u64,
}

impl AntiReplayWindow {
    pub(crate) fn admit(&mut self, sequence: u32) -> Result<(), Rejected> {
        let ahead = sequence.wrapping_sub(self.newest).cast_signed();
        if ahead > 0 {
            self.seen = self.seen.unbounded_shl(ahead.unsigned_abs()) | 1;
            self.newest = sequence;
            return Ok(());
        }
        let bit = 1_u64.unbounded_shl(ahead.unsigned_abs()) & !self.seen;
        self.seen |= bit;
        (bit != 0).then_some(()).ok_or(Rejected::Stale)
    }
}
