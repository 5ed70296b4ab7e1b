//! What to run and on which path.

mod check;
mod file;
mod media;
mod named;
mod overrides;
mod rival;
mod tunnel;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
pub use sidekick::Controller;
use sidekick::Transport;
use sidekick::{AckPolicy, SlowStartKind};
use sidekick_protocol::{Assist, EackKind, Settings};

pub(crate) use self::media::MEDIA_PORT;
pub use self::media::Media;
pub use self::rival::{Rival, Tcp};
pub(crate) use self::tunnel::TOKEN;
pub use self::tunnel::Tunnel;
use crate::link::{Direction, Exposure, LinkSpec};
use crate::text;
use sidekick_units::{Bandwidth, Bytes};

/// A transfer, a path and the endpoints on it. The fields are the keys of a scenario file.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Scenario {
    version: u32,
    /// One line for people.
    #[serde(default)]
    pub description: String,
    /// The IP version.
    #[serde(default)]
    pub family: Family,
    /// The transfer.
    pub work: Work,
    /// Makes the work a media stream instead.
    #[serde(default)]
    pub media: Option<Media>,
    /// Joins the client to the gateway.
    pub near: LinkSpec,
    /// Joins the gateway to the server.
    pub far: LinkSpec,
    /// The client of the measured flow.
    #[serde(default)]
    pub client: Client,
    /// The server of the measured flow.
    #[serde(default)]
    pub server: Server,
    /// The proxy on the gateway.
    #[serde(default)]
    pub proxy: Proxy,
    /// A tunnel server on the gateway.
    #[serde(default)]
    pub tunnel: Option<Tunnel>,
    /// Other flows that do the same work over the same links, by name.
    #[serde(default)]
    pub rivals: BTreeMap<String, Rival>,
}

/// An IP version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Family {
    /// IPv4.
    #[default]
    #[serde(rename = "ipv4")]
    V4,
    /// IPv6.
    #[serde(rename = "ipv6")]
    V6,
}

/// One HTTP/3 transfer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Work {
    /// Which way the body goes.
    pub direction: Direction,
    /// The size of the body. Without one the transfer lasts until the time limit.
    #[serde(default, with = "text::optional")]
    pub size: Option<Bytes>,
    /// A transfer still running at this time is stopped and reported by its rate so far.
    #[serde(default = "default_time_limit", with = "text")]
    pub time_limit: Duration,
}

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

/// The proxy's place and its faults. Times count from the first packet.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Proxy {
    /// The near link's queue toward the client lies before the capture, as a qdisc on the gateway
    /// does, so the proxy never sees what that queue drops.
    #[serde(with = "text")]
    pub after_queue: bool,
    /// No proxy runs at first.
    #[serde(with = "text")]
    pub absent: bool,
    /// The proxy dies without a word.
    #[serde(with = "text::optional")]
    pub kill_at: Option<Duration>,
    /// A new proxy starts, in place of any that is running.
    #[serde(with = "text::optional")]
    pub restart_at: Option<Duration>,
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

/// Something that happens to the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    Kill,
    Restart,
}

impl Scenario {
    /// The whole path's bandwidth-delay product: the slower link's rate, in the direction of the
    /// work, times the round trip.
    pub fn bdp(&self) -> Bytes {
        let round_trip = 2 * (self.near.delay + self.far.delay);
        self.bottleneck().bytes_in(round_trip)
    }

    /// The slower link's rate in the direction of the work.
    pub fn bottleneck(&self) -> Bandwidth {
        let [near, far] = [&self.near, &self.far].map(|l| l.rate_toward(self.work.direction).0);
        Bandwidth(near.min(far))
    }

    /// The measured flow, then the rivals in order of name.
    pub(crate) fn flows(&self) -> Vec<FlowPlan> {
        let measured = FlowPlan {
            client: self.client,
            server: self.server,
            exposure: Exposure::Lossy,
            start: Duration::ZERO,
            tunnel: self.tunnel.filter(|_| self.client.assist != Assist::Off),
            detour: Duration::ZERO,
            tcp: None,
        };
        let rivals = self
            .rivals
            .values()
            .map(|rival| rival.plan(self.work.direction, self.tunnel));
        std::iter::once(measured).chain(rivals).collect()
    }
}

impl Family {
    /// The size of the IP packet that carries a UDP payload.
    pub(crate) fn packet_size(self, payload: usize) -> Bytes {
        const UDP_HEADER: u64 = 8;
        let ip_header = match self {
            Self::V4 => 20,
            Self::V6 => 40,
        };
        Bytes(ip_header + UDP_HEADER + payload as u64)
    }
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

impl Proxy {
    /// In order of time.
    pub(crate) fn faults(&self) -> Vec<(Duration, Fault)> {
        let kill = self.kill_at.map(|at| (at, Fault::Kill));
        let restart = self.restart_at.map(|at| (at, Fault::Restart));
        let mut faults: Vec<_> = kill.into_iter().chain(restart).collect();
        faults.sort();
        faults
    }
}

/// Long enough for any useful rate on the named paths, and short enough that a crawling baseline
/// ends.
fn default_time_limit() -> Duration {
    Duration::from_secs(120)
}
