//! The `[media]` table, which makes a scenario's work a media stream.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidekick_media::MAX_FRAME;
use sidekick_units::Bytes;

use super::{Family, Scenario};
use crate::link::Direction;
use crate::text::{self, Text};
use crate::variant::Variant;

/// Within a proxy's default limit on sessions.
const MOST_RECEIVERS: u16 = 4000;
/// Simulating so many takes about a minute.
const MOST_DELIVERIES: f64 = 2e7;
/// A frame starts with its number.
const SMALLEST_FRAME: Bytes = Bytes(8);
/// RTP's usual port.
pub(crate) const MEDIA_PORT: u16 = 5004;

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
    /// The variants that a stream can run as.
    pub const VARIANTS: [Variant; 4] = [
        Variant::Assisted,
        Variant::Unassisted,
        Variant::Lossless,
        Variant::NoProxy,
    ];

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

    /// Refuses a stream that cannot run, or not as one of `variants`.
    pub(crate) fn check(&self, scenario: &Scenario, variants: &[Variant]) -> Result<(), String> {
        let (work, receivers) = (&scenario.work, self.receivers());
        let deliveries = work.time_limit.div_duration_f64(self.interval) * receivers as f64;
        let last_join = self.stagger * receivers.saturating_sub(1) as u32;
        Err(
            if let Some(variant) = variants.iter().find(|v| !Self::VARIANTS.contains(v)) {
                format!(
                    "{variant} is for transfers; choose from assisted, unassisted, lossless, no-proxy"
                )
            } else if work.size.is_some() || !scenario.rivals.is_empty() {
                "a stream has no work.size or rivals; remove them, and set work.time_limit".into()
            } else if !(SMALLEST_FRAME..=Bytes(MAX_FRAME as u64)).contains(&self.frame) {
                format!("media.frame must be from {SMALLEST_FRAME} to {MAX_FRAME} B")
            } else if !(1..=MOST_RECEIVERS.into()).contains(&receivers) {
                format!("media.multicast must be from 1 to {MOST_RECEIVERS} receivers")
            } else if self.multicast.is_some() && work.direction == Direction::Up {
                "multicast comes from the server; set work.direction=down".into()
            } else if deliveries > MOST_DELIVERIES {
                "over 20 million frames would arrive; shorten work.time_limit, or raise media.interval".into()
            } else if 2 * last_join >= work.time_limit {
                "the last receiver would leave before it joins; shorten media.stagger".into()
            } else {
                return Ok(());
            },
        )
    }
}

macro_rules! count_as_text {
    ($($type:ty),*) => {$(
        impl Text for $type {
            fn read(text: &str) -> Result<Self, String> {
                text.parse().map_err(|_| format!("{text:?} is not a whole number from 0 to {}", Self::MAX))
            }

            fn write(&self) -> String {
                self.to_string()
            }
        }
    )*};
}

count_as_text!(u8, u16);
