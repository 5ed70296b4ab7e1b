//! The bodies of Packrat's messages (Packrat, section 6.1).

use std::time::Duration;

use super::reader::{Reader, pack, time_bytes, unpack};
use crate::Rejected;

/// Bounds the proxy's work for one eACK.
pub(crate) const MAX_QUERIES: usize = 32;
const QUERY_SIZE: usize = 5;
/// Names no packet. Zero would name a datagram that ends in padding, as a QUIC server's first does.
pub(crate) const NO_PACKET: u32 = u32::MAX;

/// What the endpoint has received in this epoch, and what it wants done about the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Eack<'a> {
    /// Repair nothing that this eACK newly shows to be lost.
    pub(crate) forgo: bool,
    /// Send each repair a second time, with the next verdict.
    pub(crate) twice: bool,
    /// Nothing has arrived for a while, so what follows `last` may be lost too.
    pub(crate) idle: bool,
    /// The epoch starts after this packet. It is sent until a verdict confirms the epoch.
    pub(crate) anchor: Option<u32>,
    /// Send a [`Manifest`] this long after a packet that none has listed.
    pub(crate) manifests: Option<Duration>,
    /// The furthest packet received.
    pub(crate) last: u32,
    /// The newest verdict received. A repair sent before it that is still missing is lost.
    pub(crate) echo: u16,
    /// A repair sent this long ago that is still missing is lost too.
    pub(crate) timeout: Duration,
    /// So many packets up to `last` may only be reordered, and are not to be repaired yet.
    pub(crate) grace: u8,
    /// As [`Query::bytes`] writes them.
    pub(crate) queries: &'a [[u8; QUERY_SIZE]],
    pub(crate) sketch: &'a [u8],
}

/// Asks how many of the `span` packets before the one named `after` the proxy will repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Query {
    pub(crate) after: u32,
    pub(crate) span: u8,
}

/// The proxy's answer to an eACK. It follows the repairs that the eACK caused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Verdict<'a> {
    pub(crate) outcome: Outcome,
    /// The eACK that it answers.
    pub(crate) echo: u16,
    /// All losses found in the session, wrapping.
    pub(crate) losses: u16,
    /// How many repairs were sent just before it.
    pub(crate) repairs: u8,
    /// A count for each query.
    pub(crate) answers: &'a [u8],
}

/// Packets that the proxy forwarded one after another, by the low half of their identifiers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Manifest<'a>(&'a [[u8; 2]]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Decoded,
    NeedMore,
    /// The anchor is not in the cache, so the epoch cannot start.
    Unanchored,
}

impl<'a> Eack<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let [forgo, twice, idle, anchored, listed] = unpack(reader.u8()?);
        let anchor = anchored.then(|| reader.u32()).transpose()?;
        let manifests = listed.then(|| reader.time()).transpose()?;
        let (last, echo, timeout) = (reader.u32()?, reader.u16()?, reader.time()?);
        let [grace, count] = reader.array()?;
        if usize::from(count) > MAX_QUERIES {
            return Err(Rejected::BadField);
        }
        let (queries, _) = reader.bytes(usize::from(count) * QUERY_SIZE)?.as_chunks();
        let sketch = reader.rest();
        Ok(Self {
            forgo,
            twice,
            idle,
            anchor,
            manifests,
            last,
            echo,
            timeout,
            grace,
            queries,
            sketch,
        })
    }

    /// The sketch comes last, so a caller may leave it empty here and append it in place.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.push(pack([
            self.forgo,
            self.twice,
            self.idle,
            self.anchor.is_some(),
            self.manifests.is_some(),
        ]));
        out.extend(self.anchor.into_iter().flat_map(u32::to_be_bytes));
        out.extend(self.manifests.into_iter().flat_map(time_bytes));
        out.extend(self.last.to_be_bytes());
        out.extend(self.echo.to_be_bytes());
        out.extend(time_bytes(self.timeout));
        out.extend([self.grace, self.queries.len() as u8]);
        out.extend_from_slice(self.queries.as_flattened());
        out.extend_from_slice(self.sketch);
    }
}

impl Query {
    pub(crate) fn from_bytes([a, b, c, d, span]: [u8; QUERY_SIZE]) -> Self {
        Self {
            after: u32::from_be_bytes([a, b, c, d]),
            span,
        }
    }

    pub(crate) fn bytes(self) -> [u8; QUERY_SIZE] {
        let [a, b, c, d] = self.after.to_be_bytes();
        [a, b, c, d, self.span]
    }
}

impl<'a> Verdict<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let outcome = match reader.u8()? {
            0 => Outcome::Decoded,
            1 => Outcome::NeedMore,
            2 => Outcome::Unanchored,
            _ => return Err(Rejected::BadField),
        };
        Ok(Self {
            outcome,
            echo: reader.u16()?,
            losses: reader.u16()?,
            repairs: reader.u8()?,
            answers: reader.rest(),
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.push(self.outcome as u8);
        out.extend(self.echo.to_be_bytes());
        out.extend(self.losses.to_be_bytes());
        out.push(self.repairs);
        out.extend_from_slice(self.answers);
    }
}

impl<'a> Manifest<'a> {
    pub(crate) const MAX_PACKETS: usize = 512;

    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Rejected> {
        match body.as_chunks() {
            (packets, []) => Ok(Self(packets)),
            _ => Err(Rejected::Truncated),
        }
    }

    pub(crate) fn write<'i>(ids: impl Iterator<Item = &'i u32>, out: &mut Vec<u8>) {
        out.extend(ids.flat_map(|&id| Self::shorten(id)));
    }

    /// Whether `second` was forwarded right after `first`.
    pub(crate) fn has_in_a_row(self, first: u32, second: u32) -> bool {
        let pair = [first, second].map(Self::shorten);
        self.0.windows(2).any(|listed| listed == pair)
    }

    fn shorten(id: u32) -> [u8; 2] {
        (id as u16).to_be_bytes()
    }
}
