//! The choice of QUIC stack for a server.

use std::fmt;
use std::str::FromStr;

use sidekick_congestion::SlowStartKind;
use sidekick_congestion::ack::AckPolicy;
use sidekick_protocol::Assist;

use super::{Controller, SetupError, Transport, parse_name};

/// A QUIC implementation. It parses from the names that `--stack` takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stack {
    /// Cloudflare's quiche.
    #[default]
    Quiche,
    /// Tencent's tquic. It asks no help of a proxy, though its clients still can.
    Tquic,
}

impl Stack {
    /// Every stack.
    pub const ALL: &'static [Self] = &[Self::Quiche, Self::Tquic];

    /// Refuses algorithms that this stack cannot run, and names those that it can.
    pub fn check(self, transport: Transport) -> Result<(), SetupError> {
        let asks_for_help = !matches!(transport.assist.assist, Assist::Auto | Assist::Off);
        let lacks_slow_start = transport.controller == Controller::StockCubic
            && (transport.slow_start).is_some_and(|kind| kind != SlowStartKind::Hystart);
        let refusal = match self {
            Self::Tquic if asks_for_help => {
                "tquic asks no help of a proxy; choose the assistance auto or off, or the stack quiche"
            }
            Self::Tquic if transport.ack_policy != AckPolicy::Standard => {
                "tquic lacks the ACK frequency extension; choose the ACK policy standard, or the stack quiche"
            }
            Self::Tquic if transport.controller == Controller::Strict => {
                "tquic has no strict sender; choose another controller, or the stack quiche"
            }
            Self::Tquic if lacks_slow_start => {
                "tquic's stock-cubic has one slow start; choose hystart, or another controller"
            }
            _ => return transport.check(),
        };
        Err(SetupError::Transport(refusal.into()))
    }
}

impl fmt::Display for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Quiche => "quiche",
            Self::Tquic => "tquic",
        })
    }
}

impl FromStr for Stack {
    type Err = SetupError;

    fn from_str(name: &str) -> Result<Self, SetupError> {
        parse_name("stack", name, Self::ALL).copied()
    }
}
