//! What an application may choose. Everything that depends on the path is measured instead.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use sidekick_quack::IdentifierRule;

/// A group's receivers share one cache, and so one rule. The hash makes naming a packet take all
/// of it, which is how a receiver shows that the stream reaches it.
pub(crate) const GROUP_IDENTIFIER: IdentifierRule = IdentifierRule::KeyedHash([0; 16]);

/// The choices of one [`Endpoint`](crate::Endpoint).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Which directions to ask help for.
    pub assist: Assist,
    /// What the help should favour.
    pub goal: Goal,
    /// How a datagram is named. The default, its last bytes, suits any AEAD with a trailing tag.
    pub identifier: IdentifierRule,
    /// The sketch in an eACK.
    pub eack: EackKind,
    /// Whether gaps are kept from the sender while the proxy repairs them. Off, the sender repeats
    /// what the proxy has repaired, which is of use only to measure that.
    pub withhold: bool,
    /// Whether quACKs stand in for ACKs; see [`window_advance`](crate::Endpoint::window_advance).
    pub advance: bool,
    /// Whether to take repair symbols, where the near round trip makes them quicker than a
    /// retransmission. It needs [`Endpoint::with_decoding`](crate::Endpoint::with_decoding).
    pub coding: bool,
    pub(crate) group: Option<SocketAddr>,
}

/// Which directions to ask help for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Assist {
    /// Both, when a proxy answers.
    #[default]
    Auto,
    /// Neither: no message is ever sent.
    Off,
    /// What this endpoint sends.
    Robin,
    /// What this endpoint receives.
    Packrat,
}

/// What the help should favour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Goal {
    /// A bulk transfer: few messages for each packet.
    #[default]
    Throughput,
    /// A thin, steady stream: a quACK for every packet, and an eACK only on a gap.
    Latency,
}

/// The sketch in an eACK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum EackKind {
    /// A rateless IBLT, which is the cheaper for the proxy to decode.
    #[default]
    Riblt,
    /// Power sums, which are the smaller.
    PowerSums,
}

/// A name that is no [`Assist`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown assistance {0:?}; choose from auto, off, robin, packrat")]
pub struct UnknownAssist(String);

impl Settings {
    /// The defaults, for the given directions.
    pub fn new(assist: Assist) -> Self {
        Self {
            assist,
            goal: Goal::default(),
            identifier: IdentifierRule::LastBytes,
            eack: EackKind::default(),
            withhold: true,
            advance: false,
            coding: true,
            group: None,
        }
    }

    /// For a receiver of what its peer sends to the multicast address `group`. Only Packrat can
    /// help, and the identifier rule and the sketch must stay as this sets them. Give the endpoint
    /// the group's datagrams and their repairs, but nothing that the peer sent to it alone.
    pub fn for_group(self, group: SocketAddr) -> Self {
        Self {
            assist: match self.assist {
                Assist::Auto | Assist::Packrat => Assist::Packrat,
                Assist::Off | Assist::Robin => Assist::Off,
            },
            identifier: GROUP_IDENTIFIER,
            eack: EackKind::Riblt,
            coding: false,
            group: Some(group),
            ..self
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::new(Assist::default())
    }
}

impl fmt::Display for Assist {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Off => "off",
            Self::Robin => "robin",
            Self::Packrat => "packrat",
        })
    }
}

impl FromStr for Assist {
    type Err = UnknownAssist;

    fn from_str(name: &str) -> Result<Self, UnknownAssist> {
        [Self::Auto, Self::Off, Self::Robin, Self::Packrat]
            .into_iter()
            .find(|assist| assist.to_string() == name)
            .ok_or_else(|| UnknownAssist(name.to_owned()))
    }
}

impl From<Goal> for sidekick_attribution::Traffic {
    fn from(goal: Goal) -> Self {
        match goal {
            Goal::Throughput => Self::Elastic,
            Goal::Latency => Self::Inelastic,
        }
    }
}
