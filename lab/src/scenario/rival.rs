//! The flows that share the path with the measured one.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidekick::SlowStartKind;
use sidekick_protocol::Assist;

use super::{Client, Controller, Program, Server, Tunnel};
use crate::link::{Direction, Exposure};
use crate::text;

/// A flow that competes with the measured one. Variants leave it as it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Rival {
    /// Its sender's congestion controller.
    #[serde(with = "text")]
    pub cc: Controller,
    /// Its sender's slow start, if not the controller's default.
    #[serde(with = "text::optional")]
    pub slow_start: Option<SlowStartKind>,
    /// It is the kernel's TCP with this controller, in place of QUIC. Only real runs can have this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp: Option<Tcp>,
    /// What serves it in a real run.
    pub program: Program,
    /// It asks the proxy for help.
    #[serde(with = "text")]
    pub assisted: bool,
    /// It is exempt from random loss.
    #[serde(with = "text")]
    pub lossless: bool,
    /// When it begins.
    #[serde(with = "text")]
    pub start: Duration,
    /// How much further its server is from the tunnel server, one way. Only simulated.
    #[serde(with = "text")]
    pub detour: Duration,
}

/// A congestion controller of the kernel's TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Tcp {
    /// CUBIC.
    Cubic,
    /// BBR.
    Bbr,
}

/// The measured flow or a rival, as a runner needs it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowPlan {
    pub(crate) client: Client,
    pub(crate) server: Server,
    pub(crate) exposure: Exposure,
    pub(crate) start: Duration,
    pub(crate) tunnel: Option<Tunnel>,
    pub(crate) detour: Duration,
    pub(crate) tcp: Option<Tcp>,
}

impl Rival {
    pub(super) fn plan(&self, direction: Direction, tunnel: Option<Tunnel>) -> FlowPlan {
        let assist = if self.assisted {
            Assist::Auto
        } else {
            Assist::Off
        };
        // The strict sender imitates a server, so a client that only receives keeps the default.
        let client_cc = match (self.cc, direction) {
            (Controller::Strict, Direction::Down) => Controller::default(),
            (cc, _) => cc,
        };
        FlowPlan {
            client: Client {
                cc: client_cc,
                slow_start: self.slow_start,
                assist,
                ..Client::default()
            },
            server: Server {
                cc: self.cc,
                slow_start: self.slow_start,
                program: self.program,
                ..Server::default()
            },
            exposure: if self.lossless {
                Exposure::Exempt
            } else {
                Exposure::Lossy
            },
            start: self.start,
            tunnel: if self.assisted { tunnel } else { None },
            detour: self.detour,
            tcp: self.tcp,
        }
    }
}

impl Tcp {
    /// The kernel's name for it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Cubic => "cubic",
            Self::Bbr => "bbr",
        }
    }
}
