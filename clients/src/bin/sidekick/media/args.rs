//! The command line of `sidekick media`.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use sidekick_media::{Assist, MAX_DEADLINE, MAX_FRAME};

/// Ten thousand frames a second, which one core sends with ease.
const SHORTEST_INTERVAL: Duration = Duration::from_micros(100);
/// Keeps sums of times far from overflow.
const LONGEST_TIME: Duration = Duration::from_secs(365 * 86_400);

#[derive(Subcommand)]
pub enum MediaCommand {
    /// Encrypt and send datagrams, or a test stream
    Send(SendArgs),
    /// Receive a stream and play its datagrams in order
    Receive(ReceiveArgs),
}

#[derive(Args)]
pub struct SendArgs {
    /// The receiver, or a multicast group
    #[arg(long, value_name = "ADDR", value_parser = destination)]
    pub to: SocketAddr,
    /// Send the datagrams that arrive here [default: a test stream]
    #[arg(long, value_name = "udp://ADDR", value_parser = |text: &str| address(without_scheme(text)?))]
    pub input: Option<SocketAddr>,
    /// Repeat so many earlier datagrams in each packet, as far as they fit
    #[arg(long, value_name = "N", default_value_t = 0, num_args = 0..=1, default_missing_value = "1")]
    pub fec: u8,
    /// The bytes in each datagram of the test stream
    #[arg(long, value_name = "N", default_value_t = 240, conflicts_with = "input",
        value_parser = value_parser!(u16).range(8..=MAX_FRAME as i64))]
    pub frame_size: u16,
    /// The time between datagrams of the test stream
    #[arg(long, value_name = "TIME", default_value = "20ms", conflicts_with = "input",
        value_parser = |text: &str| time(text, SHORTEST_INTERVAL, LONGEST_TIME))]
    pub interval: Duration,
    /// The hop limit of multicast
    #[arg(long, value_name = "N", default_value_t = 16)]
    pub ttl: u8,
    #[command(flatten)]
    pub shared: SharedArgs,
}

#[derive(Args)]
pub struct ReceiveArgs {
    /// The address to listen on, or a multicast group to join; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5004", value_parser = address)]
    pub listen: SocketAddr,
    /// Send the datagrams here [default: only measure them]
    #[arg(long, value_name = "udp://ADDR", value_parser = |text: &str| destination(without_scheme(text)?))]
    pub output: Option<SocketAddr>,
    /// How long a missing datagram may hold up those after it
    #[arg(long, value_name = "TIME", default_value = "1s",
        value_parser = |text: &str| time(text, Duration::ZERO, MAX_DEADLINE))]
    pub deadline: Duration,
    /// Exit when the sender ends its stream
    #[arg(long)]
    pub once: bool,
    #[command(flatten)]
    pub shared: SharedArgs,
}

#[derive(Args)]
pub struct SharedArgs {
    /// A file with one line of text, the same at both ends
    #[arg(long, value_name = "FILE")]
    pub key_file: PathBuf,
    /// The help to ask of a proxy: auto, off, robin (when sending) or packrat (when receiving)
    #[arg(long, value_name = "MODE", default_value_t)]
    pub assist: Assist,
    /// This machine's address to send from, and with IPv4 to join a group on
    #[arg(long, value_name = "IP")]
    pub bind: Option<IpAddr>,
    /// Stop after this long [default: at SIGINT or SIGTERM]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| time(text, Duration::ZERO, LONGEST_TIME))]
    pub duration: Option<Duration>,
    /// On exit, write measurements to FILE as JSON
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| error.to_string());
    // A name may have both families. Both ends prefer IPv4, so that they pick the same one.
    let first = found.and_then(|all| {
        all.min_by_key(SocketAddr::is_ipv6)
            .ok_or("no address".into())
    });
    first.map_err(|cause| {
        format!("{cause}; give a host and port, such as 127.0.0.1:5004 or [::1]:5004")
    })
}

fn destination(text: &str) -> Result<SocketAddr, String> {
    let address = address(text)?;
    if address.port() == 0 || address.ip().is_unspecified() {
        return Err("nothing can be sent there; give the other end's own address and port".into());
    }
    Ok(address)
}

/// Players write `udp://@ADDR` for an address to listen on.
fn without_scheme(text: &str) -> Result<&str, String> {
    let rest = text
        .strip_prefix("udp://")
        .filter(|rest| !rest.contains('?'));
    let rest = rest.ok_or("write it like udp://127.0.0.1:5006, with no options")?;
    Ok(rest.trim_start_matches('@').trim_end_matches('/'))
}

fn time(text: &str, least: Duration, most: Duration) -> Result<Duration, String> {
    let time = sidekick_units::parse_time_or_seconds(text)?;
    if !(least..=most).contains(&time) {
        return Err(format!("give from {least:?} to {most:?}"));
    }
    Ok(time)
}
