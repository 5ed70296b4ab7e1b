//! What a scenario says about a link.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidekick_units::{Bandwidth, Bytes, Share, parse_multiple, parse_time};

use super::{EcnHandling, Trace, Wifi};
use crate::ip::FULL_PACKET;
use crate::text;

/// A queue sized from the path still holds a sender's first flight of ten packets.
const MIN_DERIVED_QUEUE: Bytes = Bytes(10 * FULL_PACKET.0);

/// A link. Each direction has a queue and a loss process of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkSpec {
    /// Counts IP and UDP headers.
    #[serde(with = "text")]
    pub rate: Bandwidth,
    /// The two directions contend for one channel, on which one alone reaches `rate`. A scenario's
    /// near link can have it; a lone [`Link`](super::Link) has no other direction, and ignores it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub medium: Option<Wifi>,
    /// Recorded capacity toward the client, in place of `rate`, which then only sizes the queue.
    #[serde(default, with = "text::optional")]
    pub trace: Option<Trace>,
    /// The same toward the server.
    #[serde(default, with = "text::optional")]
    pub up_trace: Option<Trace>,
    /// The rate toward the server, where it differs.
    #[serde(default, with = "text::optional")]
    pub up_rate: Option<Bandwidth>,
    /// The rate at first, where more is granted only as a queue shows the need.
    #[serde(default, with = "text::optional")]
    pub first_grant: Option<Bandwidth>,
    /// The mean wait for each further grant.
    #[serde(default = "default_grant_delay", with = "text")]
    pub grant_delay: Duration,
    /// One way.
    #[serde(with = "text")]
    pub delay: Duration,
    /// Each packet takes up to this much longer, and keeps its place in line.
    #[serde(default, with = "text")]
    pub jitter: Duration,
    /// Mean random loss.
    #[serde(default, with = "text")]
    pub loss: Share,
    /// Mean random loss toward the server, where it differs.
    #[serde(default, with = "text::optional")]
    pub up_loss: Option<Share>,
    /// Mean number of packets lost in a row. Without it losses are independent.
    #[serde(default, with = "text::optional")]
    pub burst: Option<f64>,
    /// Packets that arrive `reorder_delay` late.
    #[serde(default, with = "text")]
    pub reorder: Share,
    /// How late a reordered packet is.
    #[serde(default = "default_reorder_delay", with = "text")]
    pub reorder_delay: Duration,
    /// Packets that arrive twice.
    #[serde(default, with = "text")]
    pub duplicate: Share,
    /// The time from one handover to the next, and from the first packet to the first handover.
    #[serde(default, with = "text::optional")]
    pub handover_period: Option<Duration>,
    /// How long each handover loses every packet, in both directions.
    #[serde(default, with = "text")]
    pub handover_length: Duration,
    /// After each handover the delay is `delay` and a new amount from zero to this.
    #[serde(default, with = "text")]
    pub handover_delay: Duration,
    /// When outages begin, counted from the first packet.
    #[serde(default, with = "text", skip_serializing_if = "Vec::is_empty")]
    pub outage_at: Vec<Duration>,
    /// How long each outage loses every packet, in both directions.
    #[serde(default, with = "text")]
    pub outage_length: Duration,
    /// What the queue holds, or a policer's bucket.
    #[serde(default, with = "text")]
    pub queue: QueueSize,
    /// The least that a queue given in BDPs or time holds, if not ten full packets.
    #[serde(default, with = "text::optional")]
    pub min_queue: Option<Bytes>,
    /// How the queue drops.
    #[serde(default)]
    pub discipline: Discipline,
    /// What it does with ECN-capable packets, in both directions.
    #[serde(default, skip_serializing_if = "EcnHandling::is_ignore")]
    pub ecn: EcnHandling,
}

/// A way along the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    /// Toward the server.
    Up,
    /// Toward the client.
    Down,
}

/// What a queue holds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum QueueSize {
    /// A multiple of the whole path's bandwidth-delay product.
    Bdp(f64),
    /// A number of bytes.
    Bytes(Bytes),
    /// What the link sends in this time.
    Time(Duration),
}

/// How a queue drops.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Discipline {
    /// Only when full.
    #[default]
    TailDrop,
    /// Early and at random, as its average depth grows.
    Red,
    /// A quarter of arrivals while over half full, as the SEARCH paper's satellite gateway does.
    HalfFull,
    /// From the head, once the delay has stayed above 5 ms for 100 ms (RFC 8289).
    Codel,
    /// Flows take turns, and a full queue drops from the flow that has queued the most.
    Fq,
    /// As `Fq`, with CoDel on each flow's queue (RFC 8290).
    FqCodel,
    /// Nothing is queued, and a token bucket drops what exceeds the rate.
    Policer,
}

impl LinkSpec {
    /// A link with the default queue and no impairment.
    pub fn new(rate: Bandwidth, delay: Duration) -> Self {
        Self {
            rate,
            medium: None,
            trace: None,
            up_trace: None,
            up_rate: None,
            first_grant: None,
            grant_delay: default_grant_delay(),
            delay,
            jitter: Duration::ZERO,
            loss: Share::default(),
            up_loss: None,
            burst: None,
            reorder: Share::default(),
            reorder_delay: default_reorder_delay(),
            duplicate: Share::default(),
            handover_period: None,
            handover_length: Duration::ZERO,
            handover_delay: Duration::ZERO,
            outage_at: Vec::new(),
            outage_length: Duration::ZERO,
            queue: QueueSize::default(),
            min_queue: None,
            discipline: Discipline::default(),
            ecn: EcnHandling::default(),
        }
    }

    /// The queue and rate toward the client, with no delay or impairment.
    pub(crate) fn queue_alone(&self) -> Self {
        Self {
            trace: self.trace.clone(),
            first_grant: self.first_grant,
            grant_delay: self.grant_delay,
            queue: self.queue,
            min_queue: self.min_queue,
            discipline: self.discipline,
            ecn: match self.ecn {
                EcnHandling::Mark => EcnHandling::Mark,
                _ => EcnHandling::Ignore,
            },
            ..Self::new(self.rate, Duration::ZERO)
        }
    }

    pub(crate) fn rate_toward(&self, direction: Direction) -> Bandwidth {
        match (direction, self.up_rate) {
            (Direction::Up, Some(rate)) => rate,
            _ => self.rate,
        }
    }

    pub(crate) fn loss_toward(&self, direction: Direction) -> Share {
        match (direction, self.up_loss) {
            (Direction::Up, Some(loss)) => loss,
            _ => self.loss,
        }
    }

    pub(crate) fn queue_bytes(&self, rate: Bandwidth, bdp: Bytes) -> Bytes {
        let least = self.min_queue.unwrap_or(MIN_DERIVED_QUEUE);
        match self.queue {
            QueueSize::Bytes(bytes) => bytes,
            QueueSize::Bdp(times) => Bytes((bdp.0 as f64 * times) as u64).max(least),
            QueueSize::Time(time) => rate.bytes_in(time).max(least),
        }
    }
}

text::text_by_parsing!(QueueSize, Trace);

impl Default for QueueSize {
    /// The geometric middle of the usual range of one to four.
    fn default() -> Self {
        Self::Bdp(2.0)
    }
}

impl FromStr for QueueSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse()
            .ok()
            .map(Self::Bytes)
            .or_else(|| parse_multiple(text, "bdp").map(Self::Bdp))
            .or_else(|| parse_time(text).ok().map(Self::Time))
            .ok_or_else(|| format!("{text:?} is not a queue size; write 2bdp, 64kB or 50ms"))
    }
}

impl fmt::Display for QueueSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bdp(times) => write!(f, "{times} BDP"),
            Self::Bytes(bytes) => bytes.fmt(f),
            Self::Time(time) => write!(f, "{time:?}"),
        }
    }
}

/// A request and its answer each cross a geostationary satellite.
fn default_grant_delay() -> Duration {
    Duration::from_millis(600)
}

/// About what one retry of a Wi-Fi aggregate takes.
fn default_reorder_delay() -> Duration {
    Duration::from_millis(3)
}
