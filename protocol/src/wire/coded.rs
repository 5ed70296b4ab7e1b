//! The bodies of coded repair's three messages.
//!
//! A *position* counts the packets that the proxy has forwarded in the epoch. Its low 32 bits
//! travel.

use std::time::Duration;

use sidekick_units::Share;

use super::reader::{Reader, pack, time_bytes, unpack};
use crate::Rejected;

/// Bounds the proxy's work for one Feedback.
pub(crate) const MAX_RUNS: usize = 32;
const RUN_SIZE: usize = 6;
/// The most bytes of a repair symbol in one message. A symbol is longer than any packet that it
/// covers, so whole it might not fit a path that those packets fill.
pub(crate) const MAX_PART_SIZE: usize = 900;
/// Enough for the longest symbol.
pub(crate) const MAX_PARTS: u8 = 3;

/// Repair symbols for every 256 packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CodeRate(pub(crate) u8);

/// The low 24 bits of an identifier.
pub(crate) type ShortId = [u8; 3];

/// The code that the endpoint wants, and what it lacks that the code will not bring in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Feedback<'a> {
    /// The epoch starts after this packet. It is sent until a Listing confirms the epoch.
    pub(crate) anchor: Option<u32>,
    /// No earlier position will be asked for.
    pub(crate) needed: u32,
    /// All losses found in the session, wrapping.
    pub(crate) losses: u16,
    pub(crate) coding: Coding,
    /// As [`Run::bytes`] writes them.
    pub(crate) runs: &'a [[u8; RUN_SIZE]],
}

/// How the proxy is to code, as a Feedback or an Open gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) rate: CodeRate,
    /// The packets that a symbol covers.
    pub(crate) window: u8,
    /// The flow has paused after this long without a packet. A packet is listed within twice this.
    pub(crate) pause: Duration,
    /// The endpoint's timeout for the near round trip.
    pub(crate) timeout: Duration,
}

/// Consecutive positions that the endpoint asks about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) first: u32,
    pub(crate) count: u8,
    /// Their identifiers are wanted.
    pub(crate) list: bool,
    /// The packets are wanted.
    pub(crate) resend: bool,
}

/// Packets in the order forwarded. It is a message of its own, and the start of each Symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listing<'a> {
    /// The proxy's clock in microseconds, wrapping.
    pub(crate) time: u32,
    /// The position of the first.
    pub(crate) first: u32,
    pub(crate) ids: &'a [ShortId],
    pub(crate) answer: Option<Answer>,
}

/// The part of a Listing that answers a Feedback. It follows all else that the Feedback caused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Answer {
    pub(crate) echo: u16,
    /// Base datagrams that had come from the endpoint, wrapping.
    pub(crate) seen: u16,
    /// The first position that the proxy still has.
    pub(crate) oldest: u32,
    /// The rate that it sends at, which the operator may have capped.
    pub(crate) rate: CodeRate,
}

/// A part of a repair symbol, whose window ends with the last packet of its Listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SymbolPart<'a> {
    pub(crate) key: u16,
    pub(crate) window: u8,
    pub(crate) index: u8,
    pub(crate) parts: u8,
    pub(crate) bytes: &'a [u8],
}

pub(crate) fn shorten(id: u32) -> ShortId {
    let [_, short @ ..] = id.to_be_bytes();
    short
}

/// The position with these low bits that is nearest to `near`, unless that is before the first.
pub(crate) fn widen(low: u32, near: u64) -> Option<u64> {
    near.checked_add_signed(low.wrapping_sub(near as u32).cast_signed().into())
}

impl CodeRate {
    /// The packets that it is counted over.
    pub(crate) const PACKETS: u16 = 256;

    /// Rounds down, and saturates.
    pub(crate) fn from_share(share: Share) -> Self {
        Self((share.0 * f64::from(Self::PACKETS)) as u8)
    }

    /// Repair symbols for each packet.
    pub(crate) fn share(self) -> Share {
        Share(f64::from(self.0) / f64::from(Self::PACKETS))
    }
}

impl<'a> Feedback<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let [anchored] = unpack(reader.u8()?);
        let anchor = anchored.then(|| reader.u32()).transpose()?;
        let (needed, losses) = (reader.u32()?, reader.u16()?);
        let coding = Coding::read(&mut reader)?;
        let count = usize::from(reader.u8()?);
        if count > MAX_RUNS {
            return Err(Rejected::BadField);
        }
        Ok(Self {
            anchor,
            needed,
            losses,
            coding,
            runs: reader.bytes(count * RUN_SIZE)?.as_chunks().0,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.push(pack([self.anchor.is_some()]));
        out.extend(self.anchor.into_iter().flat_map(u32::to_be_bytes));
        out.extend(self.needed.to_be_bytes());
        out.extend(self.losses.to_be_bytes());
        self.coding.write(out);
        out.push(self.runs.len() as u8);
        out.extend_from_slice(self.runs.as_flattened());
    }
}

impl Coding {
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Rejected> {
        let [rate, window] = reader.array()?;
        Ok(Self {
            rate: CodeRate(rate),
            window,
            pause: reader.time()?,
            timeout: reader.time()?,
        })
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        out.extend([self.rate.0, self.window]);
        out.extend(time_bytes(self.pause));
        out.extend(time_bytes(self.timeout));
    }
}

impl Run {
    pub(crate) fn from_bytes([a, b, c, d, count, flags]: [u8; RUN_SIZE]) -> Self {
        let [list, resend] = unpack(flags);
        Self {
            first: u32::from_be_bytes([a, b, c, d]),
            count,
            list,
            resend,
        }
    }

    pub(crate) fn bytes(self) -> [u8; RUN_SIZE] {
        let [a, b, c, d] = self.first.to_be_bytes();
        [a, b, c, d, self.count, pack([self.list, self.resend])]
    }
}

impl<'a> Listing<'a> {
    pub(crate) const MAX_IDS: u64 = u8::MAX as u64;
    /// What fits beside the largest part of a symbol.
    pub(crate) const MAX_IDS_IN_SYMBOL: u64 = 80;

    /// Returns the bytes after it too.
    pub(crate) fn read(body: &'a [u8]) -> Result<(Self, &'a [u8]), Rejected> {
        let mut reader = Reader::new(body);
        let [answers] = unpack(reader.u8()?);
        let answer = answers.then(|| Answer::read(&mut reader)).transpose()?;
        let (time, first, count) = (reader.u32()?, reader.u32()?, reader.u8()?);
        let (ids, _) = reader
            .bytes(usize::from(count) * size_of::<ShortId>())?
            .as_chunks();
        let listing = Self {
            time,
            first,
            ids,
            answer,
        };
        Ok((listing, reader.rest()))
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.push(pack([self.answer.is_some()]));
        if let Some(answer) = self.answer {
            answer.write(out);
        }
        out.extend(self.time.to_be_bytes());
        out.extend(self.first.to_be_bytes());
        out.push(self.ids.len() as u8);
        out.extend_from_slice(self.ids.as_flattened());
    }
}

impl Answer {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Rejected> {
        Ok(Self {
            echo: reader.u16()?,
            seen: reader.u16()?,
            oldest: reader.u32()?,
            rate: CodeRate(reader.u8()?),
        })
    }

    fn write(self, out: &mut Vec<u8>) {
        out.extend(self.echo.to_be_bytes());
        out.extend(self.seen.to_be_bytes());
        out.extend(self.oldest.to_be_bytes());
        out.push(self.rate.0);
    }
}

impl<'a> SymbolPart<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let key = reader.u16()?;
        let [window, index, parts] = reader.array()?;
        let bytes = reader.rest();
        let fits = (1..=MAX_PART_SIZE).contains(&bytes.len());
        if window == 0 || index >= parts || parts > MAX_PARTS || !fits {
            return Err(Rejected::BadField);
        }
        Ok(Self {
            key,
            window,
            index,
            parts,
            bytes,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.key.to_be_bytes());
        out.extend([self.window, self.index, self.parts]);
        out.extend_from_slice(self.bytes);
    }
}
