//! The choice of algorithms, and their names on the command line.

use std::fmt;
use std::str::FromStr;

/// Which algorithms a controller runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// What sets the window once slow start has ended.
    pub algorithm: Algorithm,
    /// What grows the window until then.
    pub slow_start: SlowStartKind,
    /// The connection is a tunnel's, and carries other senders' flows. Only `bbr` takes notice.
    /// It then expects [`Controller::on_received`](crate::Controller::on_received) to be called.
    pub carries_flows: bool,
}

/// A congestion avoidance algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// CUBIC that forgives a loss which a proxy has placed on the link, or which has been shown
    /// not to follow the sending rate.
    #[default]
    Auto,
    /// NewReno (RFC 9002).
    Reno,
    /// CUBIC (RFC 9438), which is PACUBIC when a proxy says where losses are.
    Cubic,
    /// Quicly's Pico: linear growth at the faster of Reno's and CUBIC's rates.
    Pico,
    /// BBR: it follows the delivery rate, forgives what `Auto` does, and bounds the data in flight
    /// on any other loss.
    Bbr,
}

/// A slow start algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SlowStartKind {
    /// Doubles the window each round trip until a loss.
    Standard,
    /// HyStart++ (RFC 9406): also ends when the round-trip time rises.
    Hystart,
    /// The first HyStart's test of delay, which ends it at the first rise.
    HystartClassic,
    /// Hybla: grows faster the longer the path, until a loss.
    Hybla,
    /// SEARCH 2.0: also ends when deliveries stop doubling, and takes back the overshoot.
    Search2,
    /// SEARCH 2.0 that keeps the window when it ends.
    Search2Keep,
    /// Standard, noting where SEARCH 2.0 would have ended.
    Search2Log,
    /// SEARCH 4.0: also ends when deliveries fall behind what was sent, and drains the queue.
    Search,
    /// Standard, noting where SEARCH 4.0 would have ended.
    SearchLog,
    /// Leaps to the capacity that paced trains have proven, and stops at the chokepoint.
    #[default]
    Rapid,
}

/// A name that is no algorithm's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown {kind} {name:?}; choose from {choices}")]
pub struct UnknownName {
    kind: &'static str,
    name: String,
    choices: String,
}

impl Settings {
    /// Pairs an algorithm with a slow start.
    pub fn new(algorithm: Algorithm, slow_start: SlowStartKind) -> Self {
        Self {
            algorithm,
            slow_start,
            carries_flows: false,
        }
    }
}

macro_rules! names {
    ($type:ident, $kind:literal, { $($variant:ident => $name:literal),+ $(,)? }) => {
        impl $type {
            /// Every choice.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// Its name on the command line.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }

        impl FromStr for $type {
            type Err = UnknownName;

            fn from_str(name: &str) -> Result<Self, UnknownName> {
                match name {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(UnknownName {
                        kind: $kind,
                        name: name.to_owned(),
                        choices: [$($name),+].join(", "),
                    }),
                }
            }
        }
    };
}

names!(Algorithm, "congestion controller", {
    Auto => "auto",
    Reno => "reno",
    Cubic => "cubic",
    Pico => "pico",
    Bbr => "bbr",
});

names!(SlowStartKind, "slow start", {
    Standard => "standard",
    Hystart => "hystart",
    HystartClassic => "hystart-classic",
    Hybla => "hybla",
    Search2 => "search2",
    Search2Keep => "search2-keep",
    Search2Log => "search2-log",
    Search => "search",
    SearchLog => "search-log",
    Rapid => "rapid",
});
