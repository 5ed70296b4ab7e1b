//! The timing of 802.11 transmissions, for the four links in the TACK paper (figure 11).

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidekick_units::{Bandwidth, Bytes};

use crate::ip::FULL_PACKET;

/// The MAC header, the LLC header and the checksum around an IP packet.
const FRAME_OVERHEAD: u64 = 24 + 8 + 4;
/// An aggregate's frames also have a QoS field and a delimiter, and are padded to four bytes.
const SUBFRAME_OVERHEAD: u64 = FRAME_OVERHEAD + 2 + 4 + 2;
/// What one block acknowledgment covers.
const BLOCK: usize = 64;

/// A kind of Wi-Fi.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Wifi {
    /// 11 Mbit/s, with the short preamble.
    #[serde(rename = "802.11b")]
    B,
    /// 54 Mbit/s, with the short slot.
    #[serde(rename = "802.11g")]
    G,
    /// 300 Mbit/s: two streams in 40 MHz.
    #[serde(rename = "802.11n")]
    N,
    /// 866.7 Mbit/s: two streams in 80 MHz.
    #[serde(rename = "802.11ac")]
    Ac,
}

/// Times are in microseconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    /// In bits a microsecond.
    bit_rate: f64,
    slot: f64,
    sifs: f64,
    /// Slots that the medium must be idle, after a SIFS, before a station counts down.
    idle_slots: f64,
    preamble: f64,
    /// The link-layer acknowledgment, with its preamble.
    reply: f64,
    /// A backoff is from none to this many slots, until a collision.
    pub(super) min_window: u32,
    /// The largest aggregate; without one, each packet is sent alone.
    aggregate: Option<Bytes>,
    /// Every time is this much longer than the standard's.
    stretch: f64,
}

impl Wifi {
    /// What one station reaches by the standard's timing alone, with full packets.
    pub(crate) fn best_rate(self) -> Bandwidth {
        self.nominal().rate_alone(FULL_PACKET)
    }

    /// What one station reaches with packets of `size`, if it reaches `rate` with full ones.
    pub(crate) fn rate_alone(self, rate: Bandwidth, size: Bytes) -> Bandwidth {
        self.timing(rate).rate_alone(size)
    }

    /// Real links fall short of that, through beacons, retries and neighbours. All times stretch
    /// alike until one station reaches `rate`, so a small packet costs the same share as before.
    pub(super) fn timing(self, rate: Bandwidth) -> Timing {
        Timing {
            stretch: self.best_rate().0 / rate.0,
            ..self.nominal()
        }
    }

    fn nominal(self) -> Timing {
        let n = Timing {
            bit_rate: 300.0,
            slot: 9.0,
            sifs: 16.0,
            idle_slots: 3.0,
            preamble: 40.0,
            reply: 32.0,
            min_window: 15,
            aggregate: Some(Bytes(65_535)),
            stretch: 1.0,
        };
        let g = Timing {
            bit_rate: 54.0,
            sifs: 10.0,
            idle_slots: 2.0,
            // At 2.4 GHz every OFDM frame is followed by 6 microseconds of silence.
            preamble: 20.0 + 6.0,
            reply: 28.0 + 6.0,
            aggregate: None,
            ..n
        };
        match self {
            Self::B => Timing {
                bit_rate: 11.0,
                slot: 20.0,
                preamble: 96.0,
                reply: 96.0 + 11.0,
                min_window: 31,
                ..g
            },
            Self::G => g,
            Self::N => n,
            Self::Ac => Timing {
                bit_rate: 866.7,
                preamble: 44.0,
                aggregate: Some(Bytes(1_048_575)),
                ..n
            },
        }
    }
}

impl Timing {
    pub(super) fn slot(&self) -> Duration {
        self.stretched(self.slot)
    }

    /// DIFS, or AIFS for best-effort traffic.
    pub(super) fn idle(&self) -> Duration {
        self.stretched(self.sifs + self.idle_slots * self.slot)
    }

    /// From the end of a transmission to the end of its acknowledgment, or of the wait for one.
    pub(super) fn reply(&self) -> Duration {
        self.stretched(self.sifs + self.reply)
    }

    /// How many of the `queued` packets go in one transmission, and how long it lasts.
    pub(super) fn transmission(&self, queued: impl Iterator<Item = Bytes>) -> (usize, Duration) {
        let (most, limit, overhead) = match self.aggregate {
            Some(limit) => (BLOCK, limit.0, SUBFRAME_OVERHEAD),
            None => (1, u64::MAX, FRAME_OVERHEAD),
        };
        let (mut packets, mut bytes) = (0, 0);
        for size in queued.take(most) {
            if packets > 0 && bytes + size.0 + overhead > limit {
                break;
            }
            packets += 1;
            bytes += size.0 + overhead;
        }
        let micros = self.preamble + 8.0 * bytes as f64 / self.bit_rate;
        (packets, self.stretched(micros))
    }

    /// What a station that has the channel to itself reaches with packets of `size`.
    fn rate_alone(&self, size: Bytes) -> Bandwidth {
        let (packets, air) = self.transmission(std::iter::repeat(size));
        let cycle = self.idle() + self.slot() * self.min_window / 2 + air + self.reply();
        Bandwidth(8.0 * (packets as u64 * size.0) as f64 / cycle.as_secs_f64())
    }

    fn stretched(&self, micros: f64) -> Duration {
        Duration::from_secs_f64(micros * self.stretch / 1e6)
    }
}
