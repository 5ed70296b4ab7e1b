//! What to run and on which path.

mod check;
mod endpoint;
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
use sidekick::MAX_DATAGRAM;
use sidekick_protocol::Assist;
use sidekick_units::{Bandwidth, Bytes};

pub use self::endpoint::{Client, Program, Server};
pub use self::media::Media;
pub(crate) use self::media::{MEDIA_KEY, MEDIA_PORT};
pub(crate) use self::rival::FlowPlan;
pub use self::rival::{Rival, Tcp};
pub(crate) use self::tunnel::TOKEN;
pub use self::tunnel::{Tunnel, TunnelProgram};
use crate::ip::Family;
use crate::link::{Direction, Exposure, LinkSpec};
use crate::text;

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

/// Where the proxy captures, and when it runs. Times count from the first packet.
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
    /// The proxy is killed, and tells no endpoint.
    #[serde(with = "text::optional")]
    pub kill_at: Option<Duration>,
    /// A new proxy starts, in place of any that is running.
    #[serde(with = "text::optional")]
    pub restart_at: Option<Duration>,
}

/// Something that happens to the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ProxyEvent {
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

    /// The UDP payload that the path carries in our largest datagrams, with no ACKs at all.
    pub fn udp_ceiling(&self) -> Bandwidth {
        let size = self.family.packet_size(MAX_DATAGRAM);
        let radio = self
            .near
            .medium
            .map(|wifi| wifi.rate_alone(self.near.rate, size));
        let far = self.far.rate_toward(self.work.direction);
        let rate = radio.map_or(self.bottleneck().0, |radio| radio.0.min(far.0));
        Bandwidth(rate * MAX_DATAGRAM as f64 / size.0 as f64)
    }

    /// The measured flow, then the rivals in order of name.
    pub(crate) fn flows(&self) -> Vec<FlowPlan> {
        let measured = FlowPlan {
            client: self.client,
            server: self.server,
            exposure: Exposure::Lossy,
            start: Duration::ZERO,
            tunnel: self
                .tunnel
                .filter(|tunnel| tunnel.program.is_some() || self.client.assist != Assist::Off),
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

impl Proxy {
    /// In order of time.
    pub(crate) fn events(&self) -> Vec<(Duration, ProxyEvent)> {
        let kill = self.kill_at.map(|at| (at, ProxyEvent::Kill));
        let restart = self.restart_at.map(|at| (at, ProxyEvent::Restart));
        let mut events: Vec<_> = kill.into_iter().chain(restart).collect();
        events.sort();
        events
    }
}

/// Long enough for any useful rate on the named paths, and short enough to end a very slow baseline.
fn default_time_limit() -> Duration {
    Duration::from_secs(120)
}
