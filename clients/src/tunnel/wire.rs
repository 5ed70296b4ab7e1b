//! HTTP datagrams and capsules (RFC 9297), and what a tunnel puts in them.

use bytes::{Buf, Bytes};

use super::Report;
use super::coded::Message;
use super::ip::capsule;
use super::payload::Payload;
use super::varint::{self, join};
use crate::driver::Codepoint;
use crate::http::tecc;

/// The largest UDP payload (RFC 9298, section 5).
pub(super) const MAX_PAYLOAD: usize = 65_527;

/// The longest capsule that is kept until it is whole.
const MAX_CAPSULE: u64 = (varint::MAX_LEN + MAX_PAYLOAD) as u64;

pub(super) const NUMBER_LEN: usize = size_of::<u16>();

const DATAGRAM_CAPSULE: u64 = 0;
/// From draft-yang-masque-dgram-retrans: a limit for one context, and for all.
const CONTEXT_LIMIT_CAPSULE: u64 = 0xba;
const LIMIT_CAPSULE: u64 = 0xbb;

const PLAIN_CONTEXT: u64 = 0;
/// Even, because the client's header fields allocate them.
const NUMBERED_CONTEXT: u64 = 2;
const REPORT_CONTEXT: u64 = 4;
/// A payload's ECN codepoint is these two bits of its context ID, which so still takes one byte.
const ECN_SHIFT: u32 = 3;
const ECN_MASK: u64 = 0b11 << ECN_SHIFT;

/// What an HTTP datagram holds.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Content {
    Plain(Payload),
    Numbered(u16, Payload),
    Report(Report),
    Coded(Message),
}

#[derive(Debug, PartialEq)]
pub(super) enum Capsule {
    Datagram(Content),
    RepairLimit(u64),
    /// The type and value of one that only CONNECT-IP knows.
    Ip(u64, Vec<u8>),
}

/// A malformed capsule (RFC 9297, section 3.3). Its stream is reset.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

/// Finds capsules in a stream, and keeps no byte of those that it does not know.
#[derive(Default)]
pub(super) struct CapsuleReader {
    unread: Vec<u8>,
    skip: u64,
}

impl Content {
    /// `None` for a context that is unknown or cut short, which is dropped.
    pub fn parse(mut bytes: Bytes) -> Option<Self> {
        let context = varint::take(&mut bytes)?;
        let ecn = Codepoint::from_bits((context >> ECN_SHIFT) as u8);
        match context & !ECN_MASK {
            PLAIN_CONTEXT => Some(Self::Plain(Payload { bytes, ecn })),
            NUMBERED_CONTEXT => {
                let number = bytes.try_get_u16().ok()?;
                Some(Self::Numbered(number, Payload { bytes, ecn }))
            }
            _ if context == REPORT_CONTEXT => {
                Some(Self::Report(tecc::decode(bytes.first_chunk()?)))
            }
            _ => Message::parse(context, bytes).map(Self::Coded),
        }
    }

    /// The payload of a QUIC DATAGRAM frame.
    pub fn to_datagram(&self, stream: u64) -> Vec<u8> {
        let quarter = stream / 4;
        match self {
            Self::Plain(p) => join(&[quarter, marked(PLAIN_CONTEXT, p)], &[&p.bytes]),
            Self::Numbered(number, p) => {
                let header = [quarter, marked(NUMBERED_CONTEXT, p)];
                join(&header, &[&number.to_be_bytes(), &p.bytes])
            }
            Self::Report(report) => join(&[quarter, REPORT_CONTEXT], &[&tecc::encode(report)]),
            Self::Coded(message) => message.to_datagram(quarter),
        }
    }

    pub fn payload_mut(&mut self) -> Option<&mut Payload> {
        match self {
            Self::Plain(payload) | Self::Numbered(_, payload) => Some(payload),
            Self::Report(_) | Self::Coded(_) => None,
        }
    }

    /// The size of the payload or symbol in it.
    pub fn len(&self) -> usize {
        match self {
            Self::Plain(payload) | Self::Numbered(_, payload) => payload.bytes.len(),
            Self::Coded(message) => message.len(),
            Self::Report(_) => 0,
        }
    }
}

/// The most that goes before a payload in a DATAGRAM frame: stream, context and number.
pub(super) fn datagram_overhead(stream: u64) -> usize {
    octets::varint_len(stream / 4) + 1 + NUMBER_LEN
}

/// Splits a DATAGRAM frame's payload into a stream ID and the rest.
pub(super) fn split_datagram(mut bytes: Bytes) -> Option<(u64, Bytes)> {
    let stream = varint::take(&mut bytes)? * 4;
    (stream <= octets::MAX_VAR_INT).then_some((stream, bytes))
}

pub(super) fn payload_capsule(payload: &Payload) -> Vec<u8> {
    let (context, bytes) = (marked(PLAIN_CONTEXT, payload), &payload.bytes);
    let len = 1 + bytes.len() as u64;
    join(&[DATAGRAM_CAPSULE, len, context], &[bytes])
}

pub(super) fn limit_capsule(limit: u8) -> Vec<u8> {
    let len = octets::varint_len(limit.into()) as u64;
    join(&[LIMIT_CAPSULE, len, limit.into()], &[])
}

impl CapsuleReader {
    /// Passes on every capsule that `bytes` complete.
    pub fn read(&mut self, bytes: &[u8], mut found: impl FnMut(Capsule)) -> Result<(), Malformed> {
        self.unread.extend_from_slice(bytes);
        let mut rest = &self.unread[..];
        loop {
            let skipped = self.skip.min(rest.len() as u64);
            self.skip -= skipped;
            rest.advance(skipped as usize);
            let mut body = rest;
            let Some((kind, len)) = varint::take(&mut body).zip(varint::take(&mut body)) else {
                break;
            };
            let is_for_ip = capsule::TYPES.contains(&kind) && len <= MAX_CAPSULE;
            if is_for_ip
                || matches!(
                    kind,
                    DATAGRAM_CAPSULE | CONTEXT_LIMIT_CAPSULE | LIMIT_CAPSULE
                )
            {
                if len > MAX_CAPSULE {
                    return Err(Malformed);
                }
                let Some(value) = body.get(..len as usize) else {
                    break;
                };
                parse_capsule(kind, value)?.map(&mut found);
            }
            (rest, self.skip) = (body, len);
        }
        self.unread.drain(..self.unread.len() - rest.len());
        Ok(())
    }

    /// Whether the stream may end here (RFC 9297, section 3.3).
    pub fn is_between_capsules(&self) -> bool {
        self.unread.is_empty() && self.skip == 0
    }
}

fn parse_capsule(kind: u64, mut value: &[u8]) -> Result<Option<Capsule>, Malformed> {
    if capsule::TYPES.contains(&kind) {
        return Ok(Some(Capsule::Ip(kind, value.into())));
    }
    if kind == DATAGRAM_CAPSULE {
        return match Content::parse(Bytes::copy_from_slice(value)) {
            Some(content) if content.len() > MAX_PAYLOAD => Err(Malformed),
            content => Ok(content.map(Capsule::Datagram)),
        };
    }
    let context = match kind {
        CONTEXT_LIMIT_CAPSULE => varint::take(&mut value).ok_or(Malformed)?,
        _ => PLAIN_CONTEXT,
    };
    let (Some(limit), []) = (varint::take(&mut value), value) else {
        return Err(Malformed);
    };
    Ok(matches!(context, PLAIN_CONTEXT | NUMBERED_CONTEXT).then_some(Capsule::RepairLimit(limit)))
}

fn marked(context: u64, payload: &Payload) -> u64 {
    context | u64::from(payload.ecn.bits()) << ECN_SHIFT
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_datagram_is_quarter_stream_then_context() {
        assert_eq!(Content::Plain("hi".into()).to_datagram(8), b"\x02\x00hi");
        let numbered = Content::Numbered(513, "hi".into());
        let (stream, rest) = split_datagram(numbered.to_datagram(400).into()).unwrap();
        assert_eq!((stream, Content::parse(rest)), (400, Some(numbered)));
        assert_eq!(split_datagram(vec![0xff; 9].into()), None);
    }

    #[test]
    fn a_codepoint_is_part_of_the_context() {
        let plain = Content::Plain(Payload::copy(Codepoint::Ect0, b"hi"));
        assert_eq!(plain.to_datagram(8), b"\x02\x10hi");
        let numbered = Content::Numbered(1, Payload::copy(Codepoint::Ce, b"hi"));
        assert_eq!(Content::parse(b"\x1a\x00\x01hi"[..].into()), Some(numbered));
    }

    #[test]
    fn capsules_are_found_however_the_stream_is_cut() {
        let unknown = join(&[0x17, 100_000], &[&[0; 100_000]]);
        let stream = [limit_capsule(3), unknown, payload_capsule(&"hi".into())].concat();
        for piece in [1, 7, 1000] {
            let (mut reader, mut found) = (CapsuleReader::default(), Vec::new());
            for bytes in stream.chunks(piece) {
                reader.read(bytes, |capsule| found.push(capsule)).unwrap();
                assert!(reader.unread.len() < 16);
            }
            let hello = Capsule::Datagram(Content::Plain("hi".into()));
            assert_eq!(found, [Capsule::RepairLimit(3), hello]);
            assert!(reader.is_between_capsules());
        }
    }

    #[test]
    fn impossible_capsules_are_refused() {
        for bytes in [
            join(&[0, 1 << 40], &[]),
            payload_capsule(&Payload::copy(Codepoint::NotEct, &[0; MAX_PAYLOAD + 1])),
            join(&[LIMIT_CAPSULE, 0], &[]),
        ] {
            assert_eq!(CapsuleReader::default().read(&bytes, drop), Err(Malformed));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        /// Small bytes make known types and short lengths likely.
        #[test]
        fn any_stream_gives_the_same_capsules_however_it_is_cut(
            stream in vec(prop_oneof![0..6_u8, Just(0x40), 0xba..=0xbb_u8, any::<u8>()], 0..300),
            piece in 1..40_usize,
        ) {
            let read = |piece| {
                let (mut reader, mut found) = (CapsuleReader::default(), Vec::new());
                let mut pieces = stream.chunks(piece);
                let end = pieces.try_for_each(|bytes| reader.read(bytes, |one| found.push(one)));
                (found, end)
            };
            prop_assert_eq!(read(piece), read(usize::MAX));
        }
    }
}
