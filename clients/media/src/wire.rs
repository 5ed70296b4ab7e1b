//! The bodies of datagrams, inside the seal. Integers are big-endian, and times are in microseconds.

use std::ops::Range;
use std::time::Duration;

/// Names one run of one program.
pub(crate) type Origin = [u8; 12];

/// Number space, origin and number.
pub(crate) const HEADER_LEN: usize = 1 + size_of::<Origin>() + 6;
const TAG_LEN: usize = 16;
const OVERHEAD: usize = HEADER_LEN + TAG_LEN;

/// The largest frame. Sealed, it fits a 1500-byte IPv6 packet.
pub const MAX_FRAME: usize = 1400;
/// The longest that a receiver may wait for a frame, and so that a sender keeps one.
pub const MAX_DEADLINE: Duration = Duration::from_secs(10);
/// Frames that either end holds at most: 11 MB, or a second at 90 Mbit/s.
pub(crate) const WINDOW: u64 = 8192;
/// Keeps a NACK small. Further gaps go in the next.
pub(crate) const MAX_RANGES: usize = 64;

/// A frame's time and length.
pub(crate) const FRAME_HEADER: usize = 8;
/// The space in one datagram for frames and their headers.
pub(crate) const MAX_FRAMES_LEN: usize = FRAME_HEADER + MAX_FRAME;
/// Besides the frames, it has the seal, a type and a frame number.
pub(crate) const MAX_DATAGRAM: usize = OVERHEAD + 7 + MAX_FRAMES_LEN;

/// One datagram of the application's.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    /// When the sender took it, counted from its first frame.
    pub time: Duration,
    pub bytes: Vec<u8>,
}

/// From a sender.
#[derive(Clone, Debug)]
pub(crate) enum Message {
    /// Consecutive frames, of which all but the last are repeats.
    Frames {
        first: u64,
        resent: bool,
        frames: Vec<Frame>,
    },
    /// Shows a pause or the end, and with it any frames lost just before.
    Mark { next: u64, is_end: bool },
    /// Answers a Hello.
    Welcome(Welcome),
    /// Answers a NACK for frames that are too old.
    Gone { before: u64 },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Welcome {
    pub receiver: Origin,
    /// The Hello's time.
    pub echo: Duration,
    /// The sender's own.
    pub time: Duration,
    pub next: u64,
}

/// From a receiver. It follows the origin of the sender that it is meant for.
#[derive(Clone, Debug)]
pub(crate) enum Feedback {
    /// Asks for proof of life and the time. `rtt` is zero until it is measured.
    Hello { time: Duration, rtt: Duration },
    /// Asks for frames again, unless they are older than `deadline`.
    Nack {
        deadline: Duration,
        ranges: Vec<Range<u64>>,
    },
}

/// Reads without ever passing the end.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

const FRAMES: u8 = 1;
const RESENT: u8 = 2;
const PAUSE: u8 = 3;
const END: u8 = 4;
const WELCOME: u8 = 5;
const GONE: u8 = 6;
const HELLO: u8 = 7;
const NACK: u8 = 8;

impl Message {
    pub fn read(body: &[u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let [kind] = reader.array()?;
        let number = reader.u48()?;
        Some(match kind {
            FRAMES | RESENT => Self::Frames {
                first: number,
                resent: kind == RESENT,
                frames: reader.all(Frame::read)?,
            },
            PAUSE | END => Self::Mark {
                next: number,
                is_end: kind == END,
            },
            WELCOME => Self::Welcome(Welcome {
                next: number,
                receiver: reader.array()?,
                echo: reader.time()?,
                time: reader.time()?,
            }),
            GONE => Self::Gone { before: number },
            _ => return None,
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let (kind, number) = match *self {
            Self::Frames { first, resent, .. } => (if resent { RESENT } else { FRAMES }, first),
            Self::Mark { next, is_end } => (if is_end { END } else { PAUSE }, next),
            Self::Welcome(welcome) => (WELCOME, welcome.next),
            Self::Gone { before } => (GONE, before),
        };
        out.push(kind);
        put_u48(number, out);
        match self {
            Self::Frames { frames, .. } => frames.iter().for_each(|frame| frame.write(out)),
            Self::Welcome(welcome) => {
                out.extend(welcome.receiver);
                put_time(welcome.echo, out);
                put_time(welcome.time, out);
            }
            Self::Mark { .. } | Self::Gone { .. } => {}
        }
    }
}

impl Frame {
    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (time, len) = (reader.time()?, reader.u16()?);
        let bytes = reader.0.split_off(..usize::from(len))?.to_vec();
        Some(Self { time, bytes })
    }

    fn write(&self, out: &mut Vec<u8>) {
        put_time(self.time, out);
        out.extend((self.bytes.len() as u16).to_be_bytes());
        out.extend_from_slice(&self.bytes);
    }
}

impl Feedback {
    pub fn read(body: &[u8]) -> Option<(Origin, Self)> {
        let mut reader = Reader(body);
        let ([kind], sender, time) = (reader.array()?, reader.array()?, reader.time()?);
        let range = |reader: &mut Reader<'_>| {
            let start = reader.u48()?;
            Some(start..start + u64::from(reader.u16()?))
        };
        let feedback = match kind {
            HELLO => Self::Hello {
                time,
                rtt: reader.time()?,
            },
            NACK => Self::Nack {
                deadline: time,
                ranges: reader.all(range)?,
            },
            _ => return None,
        };
        Some((sender, feedback))
    }

    pub fn write(&self, sender: &Origin, out: &mut Vec<u8>) {
        let is_hello = matches!(self, Self::Hello { .. });
        out.push(if is_hello { HELLO } else { NACK });
        out.extend(sender);
        match self {
            Self::Hello { time, rtt } => {
                put_time(*time, out);
                put_time(*rtt, out);
            }
            Self::Nack { deadline, ranges } => {
                put_time(*deadline, out);
                for range in ranges {
                    put_u48(range.start, out);
                    out.extend(((range.end - range.start) as u16).to_be_bytes());
                }
            }
        }
    }
}

impl Reader<'_> {
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn u48(&mut self) -> Option<u64> {
        let [a, b, c, d, e, f] = self.array()?;
        Some(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn time(&mut self) -> Option<Duration> {
        self.u48().map(Duration::from_micros)
    }

    /// Reads items until the end.
    fn all<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| read(self))).collect()
    }
}

pub(crate) fn put_u48(value: u64, out: &mut Vec<u8>) {
    out.extend(&value.to_be_bytes()[2..]);
}

fn put_time(time: Duration, out: &mut Vec<u8>) {
    put_u48(time.as_micros() as u64, out);
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn rewritten(body: &[u8]) -> [Option<Vec<u8>>; 2] {
        let (mut forward, mut back) = (Vec::new(), Vec::new());
        [
            Message::read(body)
                .map(|message| message.write(&mut forward))
                .map(|()| forward),
            Feedback::read(body)
                .map(|(sender, feedback)| feedback.write(&sender, &mut back))
                .map(|()| back),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, ..ProptestConfig::default() })]

        /// Small bytes make known kinds and short lengths likely.
        #[test]
        fn whatever_parses_is_written_back_in_a_form_that_parses_the_same(
            body in vec(prop_oneof![3 => 0..6_u8, 1 => any::<u8>()], 0..80),
        ) {
            for (direction, written) in rewritten(&body).into_iter().enumerate() {
                if let Some(bytes) = written {
                    prop_assert_eq!(&rewritten(&bytes)[direction], &Some(bytes));
                }
            }
        }
    }
}
