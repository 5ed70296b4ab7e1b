//! The `[media]` table, which makes a scenario's work a media stream.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidekick_units::Bytes;

use crate::ip::Family;
use crate::text;

/// RTP's usual port.
pub(crate) const MEDIA_PORT: u16 = 5004;
pub(crate) const MEDIA_KEY: &str = "a key that protects nothing";

/// A stream in the work's direction that lasts until the work's time limit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Media {
    /// The size of a frame.
    #[serde(with = "text")]
    pub frame: Bytes,
    /// The time between frames.
    #[serde(with = "text")]
    pub interval: Duration,
    /// Each packet repeats so many earlier frames.
    #[serde(with = "text")]
    pub fec: u8,
    /// The stream goes to a multicast group with so many receivers.
    #[serde(with = "text::optional")]
    pub multicast: Option<u16>,
    /// Each receiver joins this long after the one before, and leaves as much earlier. Only simulated.
    #[serde(with = "text")]
    pub stagger: Duration,
    /// The frames are Opus in RTP from `ffmpeg`. Only in real runs.
    #[serde(with = "text")]
    pub ffmpeg: bool,
}

impl Default for Media {
    /// The papers' 96 kbit/s.
    fn default() -> Self {
        Self {
            frame: Bytes(240),
            interval: Duration::from_millis(20),
            fec: 0,
            multicast: None,
            stagger: Duration::ZERO,
            ffmpeg: false,
        }
    }
}

impl Media {
    pub(crate) fn receivers(&self) -> usize {
        self.multicast.map_or(1, usize::from)
    }

    /// An address kept for documentation (RFC 6676), if the stream is multicast.
    pub(crate) fn group(&self, family: Family) -> Option<SocketAddr> {
        let ip: IpAddr = match family {
            Family::V4 => Ipv4Addr::new(233, 252, 0, 1).into(),
            Family::V6 => Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0xdb8, 0, 1).into(),
        };
        self.multicast.map(|_| (ip, MEDIA_PORT).into())
    }

    pub(crate) fn frames_in(&self, time: Duration) -> u64 {
        time.as_nanos().div_ceil(self.interval.as_nanos()) as u64
    }

    /// The frame of this number.
    pub(crate) fn frame(&self, number: u64) -> Vec<u8> {
        let bytes = number.to_be_bytes().into_iter().cycle();
        bytes.take(self.frame.0 as usize).collect()
    }
}
