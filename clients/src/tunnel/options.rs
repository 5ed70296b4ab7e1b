//! What a client asks of its tunnels.

use std::fmt;
use std::str::FromStr;

use boring::ssl::SslContextBuilder;
use sidekick_congestion::{Algorithm, Settings, SlowStartKind};
use sidekick_protocol::Assist;

use super::template::Protocol;
use crate::connection::{Controller, SetupError, Transport, parse_name};

/// The largest UDP payload of a tunnel's own packets. It has room for a whole
/// [`MAX_DATAGRAM`](crate::MAX_DATAGRAM), and fits a 1,448-byte link under IPv6.
pub const MAX_PACKET: usize = 1400;

/// The most that a tunnel adds to a payload: a short header with the longest connection ID, the
/// tag, the frame's header and the HTTP datagram's.
pub(crate) const OVERHEAD: usize = 50;

/// A tunnel must carry a QUIC Initial (RFC 9298, section 5).
pub(super) const MIN_PAYLOAD: usize = quiche::MIN_CLIENT_INITIAL_LEN;

/// At 10% loss, this many retransmissions leave one packet in a million lost.
const REPAIRS: u8 = 5;

/// More than the frames that fit one packet, after each of which quiche's queues are emptied.
const DATAGRAM_QUEUE: usize = 1024;

/// Addresses that a client may have in a connection's life. quiche keeps as many paths as it takes
/// connection IDs, and never frees one that a NAT has abandoned.
const MAX_PATHS: u64 = 64;

/// Packets. It passes the first flight of an inner sender, which can be 32, with its repair.
const INITIAL_WINDOW: usize = 48;

/// Stream mode's receive window grows to this: 1 Gbit/s on a 60 ms tunnel.
const MAX_WINDOW: u64 = 8 << 20;

/// How a tunnel carries payloads. It parses from the names that `--tunnel-mode` takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// In capsules on the request's stream: nothing is lost, and all wait behind a loss.
    Stream,
    /// In QUIC datagrams: a loss stays a loss.
    Datagram,
    /// In datagrams that are sent again when lost.
    Reliable,
    /// Reliable, with reports by which the sender at the far end sets its rate.
    #[default]
    Tecc,
}

/// A client's settings.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The server's name or IP address, which its certificate must show.
    pub host: String,
    /// The server as requests name it: the host, and any port.
    pub authority: String,
    /// The URI template of the requests' path. If it is left alone, each protocol has its default.
    pub template: String,
    /// The bearer token.
    pub token: Option<String>,
    /// How payloads travel.
    pub mode: Mode,
    /// In stream mode, over how many streams payloads are spread.
    pub streams: u8,
    /// How often a lost datagram is sent again.
    pub repairs: u8,
    /// Whether payloads wait briefly for a repair that should come before them.
    pub in_order: bool,
    /// The largest UDP payload on the way to the server and back, up to [`MAX_PACKET`].
    pub packet_size: usize,
    /// Whether the connection uses ECN, and asks that payloads keep their codepoints.
    pub ecn: bool,
    /// Whether the modes that repair offer coded repair, which also splits large payloads.
    pub coded: bool,
}

impl Options {
    /// The most [`streams`](Self::streams).
    pub const MAX_STREAMS: u8 = 16;
    /// The most [`repairs`](Self::repairs).
    pub const MAX_REPAIRS: u8 = 16;

    /// The defaults for a server on port 443 of `host`.
    pub fn new(host: &str, mode: Mode) -> Self {
        Self {
            host: host.into(),
            authority: host.into(),
            template: Protocol::Udp.default_template().into(),
            token: None,
            mode,
            streams: 1,
            repairs: REPAIRS,
            in_order: false,
            packet_size: MAX_PACKET,
            ecn: true,
            coded: true,
        }
    }
}

impl Mode {
    /// Every mode.
    pub const ALL: &'static [Self] = &[Self::Stream, Self::Datagram, Self::Reliable, Self::Tecc];
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stream => "stream",
            Self::Datagram => "datagram",
            Self::Reliable => "reliable",
            Self::Tecc => "tecc",
        })
    }
}

impl FromStr for Mode {
    type Err = SetupError;

    fn from_str(name: &str) -> Result<Self, SetupError> {
        parse_name("tunnel mode", name, Self::ALL).copied()
    }
}

/// The last mile loses packets at random, which BBR does not take for congestion.
pub(super) const CONTROLLER: Controller = Controller::Own(Algorithm::Bbr);

/// The configuration of the outer connection, at either end.
pub(super) fn config(
    tls: SslContextBuilder,
    packet_size: usize,
) -> Result<quiche::Config, SetupError> {
    let mut config = Transport::new(CONTROLLER, Assist::Off).config(tls)?;
    // The inner flows choose how fast to start, so a slow start that measures by trains is no use.
    let mut settings = Settings::new(Algorithm::Bbr, SlowStartKind::Standard);
    settings.carries_flows = true;
    config.set_controller(settings);
    config.set_initial_congestion_window_packets(INITIAL_WINDOW);
    let packet_size = packet_size.clamp(MIN_PAYLOAD, MAX_PACKET);
    config.set_max_send_udp_payload_size(packet_size);
    config.set_max_recv_udp_payload_size(packet_size);
    config.set_max_connection_window(MAX_WINDOW);
    config.set_active_connection_id_limit(MAX_PATHS);
    config.enable_dgram(true, DATAGRAM_QUEUE, DATAGRAM_QUEUE);
    Ok(config)
}
