//! The `[client]` and `[server]` tables.

use serde::{Deserialize, Serialize};
use sidekick::{AckPolicy, Controller, SlowStartKind, Transport};
use sidekick_protocol::{Assist, EackKind, Settings};

use crate::text;

/// The client's settings. By default they are those of `sidekick fetch`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Client {
    /// The congestion controller.
    #[serde(with = "text")]
    pub cc: Controller,
    /// The slow start, if not the controller's default.
    #[serde(with = "text::optional")]
    pub slow_start: Option<SlowStartKind>,
    /// How often it asks for ACKs, and whether it does as it is asked.
    #[serde(with = "text")]
    pub ack_policy: AckPolicy,
    /// It sends and reports ECN marks.
    #[serde(with = "text")]
    pub ecn: bool,
    /// Which directions it asks help for.
    #[serde(with = "text")]
    pub assist: Assist,
    /// It keeps gaps from the server while the proxy repairs them. Only the simulator can change
    /// this.
    #[serde(with = "text")]
    pub withhold: bool,
    /// The sketch in its eACKs. Only the simulator can change this.
    #[serde(with = "text")]
    pub eack: EackKind,
}

/// The server's settings.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Server {
    /// The congestion controller of `sidekick serve`. Other programs use their own.
    #[serde(with = "text")]
    pub cc: Controller,
    /// The slow start, if not the controller's default.
    #[serde(with = "text::optional")]
    pub slow_start: Option<SlowStartKind>,
    /// How often it asks for ACKs, and whether it does as it is asked.
    #[serde(with = "text")]
    pub ack_policy: AckPolicy,
    /// It sends and reports ECN marks.
    #[serde(with = "text")]
    pub ecn: bool,
    /// Which directions it asks help for. Unless that is none, the proxy faces it, not the client.
    #[serde(with = "text")]
    pub assist: Assist,
    /// The QUIC stack of `sidekick serve`.
    #[serde(with = "text")]
    pub stack: sidekick::Stack,
    /// What serves in a real run.
    pub program: Program,
}

/// An HTTP/3 server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Program {
    /// `sidekick serve`.
    #[default]
    Sidekick,
    /// Caddy, unmodified.
    Caddy,
    /// ngtcp2's `gtlsserver`, unmodified.
    Ngtcp2,
}

impl Default for Client {
    fn default() -> Self {
        let settings = Settings::default();
        Self {
            cc: Controller::default(),
            slow_start: None,
            ack_policy: AckPolicy::default(),
            ecn: true,
            assist: settings.assist,
            withhold: settings.withhold,
            eack: settings.eack,
        }
    }
}

impl Client {
    pub(crate) fn transport(&self) -> Transport {
        let mut transport = Transport::new(self.cc, self.assist);
        transport.assist.withhold = self.withhold;
        transport.assist.eack = self.eack;
        transport.ack_policy = self.ack_policy;
        transport.ecn = self.ecn;
        transport.slow_start = self.slow_start;
        transport
    }
}

impl Default for Server {
    fn default() -> Self {
        Self {
            cc: Controller::default(),
            slow_start: None,
            ack_policy: AckPolicy::default(),
            ecn: true,
            assist: Assist::Off,
            stack: sidekick::Stack::default(),
            program: Program::default(),
        }
    }
}

impl Server {
    /// The strict sender imitates Caddy, so a real run has Caddy in its place.
    pub(crate) fn real_program(&self) -> Program {
        match (self.program, self.cc) {
            (Program::Sidekick, Controller::Strict) => Program::Caddy,
            (program, _) => program,
        }
    }

    pub(crate) fn asks_for_help(&self) -> bool {
        self.assist != Assist::Off
    }

    pub(crate) fn transport(&self) -> Transport {
        let mut transport = Transport::new(self.cc, self.assist);
        transport.ack_policy = self.ack_policy;
        transport.ecn = self.ecn;
        transport.slow_start = self.slow_start;
        transport
    }
}
