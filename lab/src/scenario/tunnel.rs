//! A tunnel server on the gateway, in place of the proxy.

use serde::{Deserialize, Serialize};
use sidekick::tunnel::{Mode, Options};

use crate::text;

/// What clients of the lab's tunnel server present.
pub(crate) const TOKEN: &str = "lab";

/// Assisted flows go through this tunnel, and the others straight to their servers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Tunnel {
    /// How it carries packets.
    #[serde(with = "text")]
    pub mode: Mode,
    /// The size of stream mode's group.
    #[serde(with = "text")]
    pub streams: u8,
    /// Packets wait briefly for a repair that should come before them.
    #[serde(with = "text")]
    pub in_order: bool,
    /// The client is ngtcp2's, unmodified, behind `tunnel forward`. Only real runs can have this.
    #[serde(with = "text")]
    pub forward: bool,
    /// Above 1, the client lies: it multiplies the reported rate by this, and reports no queue and
    /// no retransmissions. Only the simulator can have this.
    #[serde(with = "text")]
    pub exaggeration: f64,
    /// Whether repair symbols are sent too.
    #[serde(with = "text")]
    pub coded: bool,
    /// The measured flow goes through this in every variant, and its client is curl or ngtcp2's.
    /// Only real runs can have this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub program: Option<TunnelProgram>,
    /// Fifty small packets a second go through `up` beside the flow, and are echoed.
    #[serde(with = "text")]
    pub call: bool,
}

/// A tunnel that carries TCP too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TunnelProgram {
    /// `sidekick tunnel up`.
    Up,
    /// kcptun at its defaults, for comparison. It carries only TCP.
    Kcptun,
}

impl Tunnel {
    /// The settings of `sidekick fetch --tunnel`.
    pub(crate) fn options(&self, host: &str) -> Options {
        let mut options = Options::new(host, self.mode);
        options.token = Some(TOKEN.into());
        options.streams = self.streams;
        options.in_order = self.in_order;
        options.coded = self.coded;
        options.packet_size = sidekick::MAX_DATAGRAM;
        options
    }

    pub(crate) fn check_runner(&self, real: bool) -> Result<(), String> {
        Err(match real {
            false if self.forward => "tunnel.forward needs real programs; add --real",
            false if self.program.is_some() => "tunnel.program needs real programs; add --real",
            _ if self.call && self.program != Some(TunnelProgram::Up) => {
                "tunnel.call needs an IP tunnel; set tunnel.program=up"
            }
            true if self.exaggeration != 1.0 => {
                "tunnel.exaggeration is only simulated; leave out --real"
            }
            true if self.in_order && !self.forward => {
                "in a real run tunnel.in_order needs tunnel.forward; set both, or neither"
            }
            _ => return Ok(()),
        }
        .into())
    }
}

impl Default for Tunnel {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            streams: 1,
            in_order: false,
            forward: false,
            exaggeration: 1.0,
            coded: true,
            program: None,
            call: false,
        }
    }
}
