//! The choice of algorithms, and the stack's configuration that follows from it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use boring::ssl::SslContextBuilder;
use sidekick_congestion::ack::AckPolicy;
use sidekick_congestion::{Algorithm, SlowStartKind};
use sidekick_protocol::Assist;

use super::flow_control::{ReceiveWindow, UNLIMITED};
use super::{ByteCounter, SetupError};
use crate::driver::MAX_DATAGRAM;

/// The `max_idle_timeout` (RFC 9000, section 10.1). It outlasts a railway tunnel or a short sleep.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// How long either end waits for the other during the handshake.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// Requests at once on a connection: the least that RFC 9114, section 6.1 recommends.
pub(crate) const MAX_STREAMS: u64 = 100;

/// HTTP/3 needs three unidirectional streams (RFC 9114, section 6.2). The rest allow for extensions.
pub(crate) const MAX_CONTROL_STREAMS: u64 = 16;

/// The algorithms that an endpoint runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transport {
    /// The congestion controller.
    pub controller: Controller,
    /// The slow start; `None` leaves the controller's default.
    pub slow_start: Option<SlowStartKind>,
    /// How often the peer is asked to acknowledge.
    pub ack_policy: AckPolicy,
    /// Which help to ask of a proxy.
    pub assist: sidekick_protocol::Settings,
    /// Whether to report ECN marks and, under one of our controllers, to send them. On by default.
    pub ecn: bool,
}

impl Default for Transport {
    fn default() -> Self {
        Self::new(Controller::default(), Assist::default())
    }
}

impl Transport {
    /// A controller with its default slow start.
    pub fn new(controller: Controller, assist: Assist) -> Self {
        Self {
            controller,
            slow_start: None,
            ack_policy: AckPolicy::default(),
            assist: sidekick_protocol::Settings::new(assist),
            ecn: true,
        }
    }

    /// Refuses a combination that cannot work, and names those that can.
    pub fn check(self) -> Result<(), SetupError> {
        use SlowStartKind::{Hystart, Standard};
        let refusal = match (self.controller, self.slow_start) {
            (Controller::StockBbr, Some(_)) => {
                "stock-bbr has its own slow start; choose none, or another controller"
            }
            (Controller::Strict, Some(_)) => {
                "strict has its own slow start; choose none, or another controller"
            }
            (Controller::StockCubic, Some(kind)) if ![Standard, Hystart].contains(&kind) => {
                "stock-cubic takes the slow starts standard and hystart; choose one of them"
            }
            _ => return Ok(()),
        };
        Err(SetupError::Transport(refusal.into()))
    }

    pub(crate) fn settings(self, algorithm: Algorithm) -> sidekick_congestion::Settings {
        sidekick_congestion::Settings::new(algorithm, self.slow_start.unwrap_or_default())
    }

    pub(crate) fn config(self, tls: SslContextBuilder) -> Result<quiche::Config, SetupError> {
        self.check()?;
        let mut config = quiche::Config::with_boring_ssl_ctx_builder(quiche::PROTOCOL_VERSION, tls)
            .map_err(SetupError::stack)?;
        config
            .set_application_protos(quiche::h3::APPLICATION_PROTOCOL)
            .map_err(SetupError::stack)?;
        config.set_max_idle_timeout(IDLE_TIMEOUT.as_millis() as u64);
        config.set_handshake_timeout(HANDSHAKE_TIMEOUT);
        config.set_max_send_udp_payload_size(MAX_DATAGRAM);
        config.set_initial_max_streams_uni(MAX_CONTROL_STREAMS);
        config.set_disable_active_migration(true);
        config.monitor_path(true);
        // Greasing has random lengths, which would keep seeded simulations from repeating.
        config.grease(false);
        // For the stack's own controllers too, which are the baselines and have to be at their best.
        config.send_whole_packets(true);
        set_windows(&mut config);
        match self.controller {
            Controller::Own(algorithm) => config.set_controller(self.settings(algorithm)),
            Controller::StockCubic => {
                config.set_cc_algorithm(quiche::CongestionControlAlgorithm::CUBIC);
                config.enable_hystart(self.slow_start != Some(SlowStartKind::Standard));
            }
            Controller::StockBbr => {
                config.set_cc_algorithm(quiche::CongestionControlAlgorithm::Bbr2Gcongestion);
            }
            Controller::Strict => config.set_strict_sender(),
        }
        config.set_ack_policy(self.ack_policy);
        config.enable_ecn(self.ecn);
        if self.assist.assist != Assist::Off {
            config.set_assist(self.assist);
        }
        Ok(config)
    }
}

/// A congestion controller, ours or the stack's. It parses from the names that `--cc` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Controller {
    /// One of Sidekick's.
    Own(Algorithm),
    /// The stack's CUBIC.
    StockCubic,
    /// The stack's BBR.
    StockBbr,
    /// The simulator's stand-in for quic-go. `--cc` does not offer it.
    #[doc(hidden)]
    Strict,
}

impl Controller {
    /// Every controller.
    pub fn all() -> impl Iterator<Item = Self> {
        let own = Algorithm::ALL.iter().copied().map(Self::Own);
        own.chain([Self::StockCubic, Self::StockBbr])
    }
}

impl Default for Controller {
    fn default() -> Self {
        Self::Own(Algorithm::default())
    }
}

impl fmt::Display for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Own(algorithm) => algorithm.fmt(f),
            Self::StockCubic => f.pad("stock-cubic"),
            Self::StockBbr => f.pad("stock-bbr"),
            Self::Strict => f.pad("strict"),
        }
    }
}

impl FromStr for Controller {
    type Err = SetupError;

    fn from_str(name: &str) -> Result<Self, SetupError> {
        parse_name("controller", name, Self::all())
    }
}

/// The one of `all` that displays as `name`. The error lists them.
pub(crate) fn parse_name<T: ToString>(
    what: &str,
    name: &str,
    all: impl IntoIterator<Item = T>,
) -> Result<T, SetupError> {
    let mut names = Vec::new();
    for known in all {
        match known.to_string() {
            text if text == name => return Ok(known),
            text => names.push(text),
        }
    }
    let (last, others) = (names.pop().unwrap_or_default(), names.join(", "));
    let cause = format!("unknown {what} {name:?}; use {others} or {last}");
    Err(SetupError::Transport(cause))
}

/// The connection's window starts small, and grows only through [`ReceiveWindow`].
fn set_windows(config: &mut quiche::Config) {
    let window = ReceiveWindow::initial(&ByteCounter::default());
    config.set_initial_max_data(window);
    config.set_max_connection_window(window);
    config.set_initial_max_stream_data_bidi_local(UNLIMITED);
    config.set_initial_max_stream_data_bidi_remote(UNLIMITED);
    config.set_initial_max_stream_data_uni(UNLIMITED);
    config.set_max_stream_window(UNLIMITED);
}
