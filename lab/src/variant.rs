//! The assisted transfer and the baselines that it is compared with.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};
use sidekick::Algorithm;
use sidekick_protocol::Assist;
use sidekick_units::Share;

use crate::Error;
use crate::link::Direction;
use crate::scenario::{Controller, Media, Program, Proxy, Scenario, Tcp};

/// A way to run a scenario's measured flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Variant {
    /// The scenario as written.
    Assisted,
    /// The same controller with assistance off.
    Unassisted,
    /// Unassisted, with no random loss.
    Lossless,
    /// Unassisted, the sender running quiche's own CUBIC.
    StockCubic,
    /// Unassisted, the sender running quiche's own BBR.
    StockBbr,
    /// The client asks for assistance, and no proxy answers.
    NoProxy,
    /// The gateway ends the connection and relays the body on a second one.
    Split,
    /// Assisted, with the link overhead of echoing identifiers in place of quACKs.
    Echo(Strawman),
    /// With no proxy, the sender being our own program with `bbr`, whatever the scenario's server.
    Bbr,
    /// The kernel's TCP with CUBIC, between curl and Caddy.
    TcpCubic,
    /// The same with BBR.
    TcpBbr,
}

/// The ways to echo every identifier (Sidekick, section 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strawman {
    /// 1a: one identifier in each UDP datagram.
    Single,
    /// 1b: the last few identifiers in each UDP datagram.
    Window,
    /// 1c: one identifier in each TCP segment.
    Tcp,
}

const NAMES: [(&str, Variant); 13] = [
    ("assisted", Variant::Assisted),
    ("unassisted", Variant::Unassisted),
    ("lossless", Variant::Lossless),
    ("stock-cubic", Variant::StockCubic),
    ("stock-bbr", Variant::StockBbr),
    ("no-proxy", Variant::NoProxy),
    ("split", Variant::Split),
    ("echo-1a", Variant::Echo(Strawman::Single)),
    ("echo-1b", Variant::Echo(Strawman::Window)),
    ("echo-1c", Variant::Echo(Strawman::Tcp)),
    ("bbr", Variant::Bbr),
    ("tcp-cubic", Variant::TcpCubic),
    ("tcp-bbr", Variant::TcpBbr),
];

impl Variant {
    /// Every variant.
    pub fn all() -> impl Iterator<Item = Self> {
        NAMES.into_iter().map(|(_, variant)| variant)
    }

    /// The kernel's controller, if the measured flow is TCP.
    pub(crate) fn tcp(self) -> Option<Tcp> {
        match self {
            Self::TcpCubic => Some(Tcp::Cubic),
            Self::TcpBbr => Some(Tcp::Bbr),
            _ => None,
        }
    }

    /// The scenario with this variant's settings.
    pub(crate) fn apply(self, scenario: &Scenario) -> Scenario {
        let mut scenario = scenario.clone();
        if !matches!(self, Self::Assisted | Self::NoProxy | Self::Echo(_)) {
            scenario.client.assist = Assist::Off;
            scenario.server.assist = Assist::Off;
        }
        let (cc, slow_start) = match scenario.work.direction {
            Direction::Up => (&mut scenario.client.cc, &mut scenario.client.slow_start),
            Direction::Down => (&mut scenario.server.cc, &mut scenario.server.slow_start),
        };
        match self {
            Self::StockCubic => (*cc, *slow_start) = (Controller::StockCubic, None),
            Self::StockBbr => (*cc, *slow_start) = (Controller::StockBbr, None),
            Self::Bbr => {
                (*cc, *slow_start) = (Controller::Own(Algorithm::Bbr), None);
                if scenario.work.direction == Direction::Down {
                    scenario.server.program = Program::Sidekick;
                }
            }
            Self::Lossless => {
                for link in [&mut scenario.near, &mut scenario.far] {
                    (link.loss, link.up_loss) = (Share(0.0), None);
                }
            }
            _ => {}
        }
        // Variants leave rivals as they are, so one that is assisted keeps the proxy.
        let is_unused = matches!(self, Self::Bbr | Self::TcpCubic | Self::TcpBbr)
            && !scenario.rivals.values().any(|rival| rival.assisted);
        if is_unused || self == Self::NoProxy {
            scenario.proxy = Proxy::default();
            scenario.proxy.absent = true;
        }
        scenario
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

    /// Refuses a stream that cannot run, or not as one of `variants`.
    pub(crate) fn check(&self, scenario: &Scenario, variants: &[Variant]) -> Result<(), String> {
        match variants.iter().find(|v| !Self::VARIANTS.contains(v)) {
            Some(variant) => Err(format!(
                "{variant} is for transfers; choose from assisted, unassisted, lossless, no-proxy"
            )),
            None => scenario.check_stream(self),
        }
    }
}

impl FromStr for Variant {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = NAMES.into_iter().find(|(known, _)| *known == name.trim());
        found.map(|(_, variant)| variant).ok_or_else(|| {
            let names = NAMES.map(|(name, _)| name).join(", ");
            Error::Scenario(format!("no variant is named {name:?}; choose from {names}"))
        })
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = NAMES.iter().find(|(_, variant)| variant == self);
        f.pad(found.expect("every variant has a name").0)
    }
}

impl Serialize for Variant {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}
