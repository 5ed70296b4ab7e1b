//! The tunnel's command line.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{ArgAction, Args, Subcommand, value_parser};
use sidekick::tunnel::{IpNet, MAX_PACKET, Mode, Options, Target};

use crate::failure::{Exit, Failure};
use crate::fetch::Url;
use crate::secret;

/// IPv6's and UDP's, which are the larger.
const HEADERS: usize = 48;

#[derive(Subcommand)]
pub enum TunnelCommand {
    /// Relay UDP for clients that have the token (CONNECT-UDP)
    Serve(ServeArgs),
    /// Offer a local UDP port that leads to one target through a tunnel
    Forward(ForwardArgs),
}

#[derive(Args)]
pub struct ServeArgs {
    /// The UDP address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4434")]
    pub listen: String,
    /// The certificate chain, in PEM [default: a new self-signed certificate]
    #[arg(long, value_name = "FILE", requires = "key")]
    pub cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// A file whose one line clients must present
    #[arg(long, value_name = "FILE")]
    pub token_file: PathBuf,
    /// Also relay to this range, though it is private, loopback or the server's own
    #[arg(long, value_name = "CIDR", value_parser = range)]
    pub allow: Vec<IpNet>,
    /// Threads that serve clients [default: one for each core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    pub workers: Option<u16>,
    /// The MTU of the way to the clients, if it is under 1448
    #[arg(long, value_name = "BYTES", value_parser = packet_size)]
    pub mtu: Option<usize>,
    /// Do not use ECN, and clear the marks of the datagrams carried
    #[arg(long)]
    pub no_ecn: bool,
}

#[derive(Args)]
#[command(mut_arg("tunnel", |tunnel| tunnel.required(true).help("The tunnel server's https URL; repeat it to name servers to fall back on")))]
pub struct ForwardArgs {
    /// The local UDP address to offer; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4435")]
    pub listen: String,
    /// Where the tunnel server sends the datagrams
    #[arg(long, value_name = "HOST:PORT")]
    pub target: Target,
    /// Hold datagrams briefly, so that a repaired one keeps its place
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    pub in_order: bool,
    /// Do not use ECN, and clear the marks of the datagrams carried
    #[arg(long)]
    pub no_ecn: bool,
    /// Accept any certificate from the tunnel server
    #[arg(short = 'k', long)]
    pub insecure: bool,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// On exit, write measurements to FILE as JSON
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,
    #[command(flatten)]
    pub via: ViaArgs,
}

#[derive(Args)]
pub struct ViaArgs {
    /// Go through the tunnel server at this https URL; of several, the quickest to answer
    #[arg(long, value_name = "URL")]
    tunnel: Vec<String>,
    /// stream, datagram, reliable or tecc [default: tecc for fetch, reliable for forward]
    #[arg(long, value_name = "MODE", requires = "tunnel")]
    tunnel_mode: Option<Mode>,
    /// A file whose one line is the tunnel server's token
    #[arg(long, value_name = "FILE", requires = "tunnel")]
    token_file: Option<PathBuf>,
    /// In stream mode, spread datagrams over this many streams [default: 1]
    #[arg(long, value_name = "N", requires = "tunnel", value_parser = value_parser!(u8).range(1..=i64::from(Options::MAX_STREAMS)))]
    tunnel_streams: Option<u8>,
    /// Send a lost datagram again at most this often [default: 5]
    #[arg(long, value_name = "N", requires = "tunnel", value_parser = value_parser!(u8).range(..=i64::from(Options::MAX_REPAIRS)))]
    tunnel_repairs: Option<u8>,
    /// The MTU of the way to the tunnel server [default: 1398 for fetch, 1448 for forward]
    #[arg(long, value_name = "BYTES", requires = "tunnel", value_parser = packet_size)]
    tunnel_mtu: Option<usize>,
}

impl ViaArgs {
    /// Each server's port and settings, given the command's own defaults.
    pub fn servers(
        &self,
        mode: Mode,
        packet_size: usize,
        ecn: bool,
    ) -> Result<Vec<(u16, Options)>, Failure> {
        let mode = self.tunnel_mode.unwrap_or(mode);
        if self.tunnel_streams.is_some() && mode != Mode::Stream {
            let cause = format!("--tunnel-streams has no use in {mode} mode");
            return Err(Failure::new(Exit::Usage, cause, "add --tunnel-mode stream"));
        }
        let token = self
            .token_file
            .as_deref()
            .map(|path| secret::read(path, "token"))
            .transpose()?;
        let server = |text: &String| {
            let url = Url::parse(text)?;
            let mut options = Options::new(&url.host, mode);
            options.template = template(text, &url)?.unwrap_or(options.template);
            options.authority = url.authority;
            options.token = token.clone();
            options.streams = self.tunnel_streams.unwrap_or(options.streams);
            options.repairs = self.tunnel_repairs.unwrap_or(options.repairs);
            options.packet_size = self.tunnel_mtu.unwrap_or(packet_size);
            options.ecn = ecn;
            Ok((url.port, options))
        };
        self.tunnel.iter().map(server).collect()
    }
}

fn template(text: &str, url: &Url) -> Result<Option<String>, Failure> {
    let path = url.path_and_query();
    if path == "/" {
        return Ok(None);
    }
    if path.contains("{target_host}") && path.contains("{target_port}") {
        return Ok(Some(path));
    }
    Err(Failure::new(
        Exit::BadUrl,
        format!("the path of the tunnel URL {text:?} is no template"),
        "leave it out, or put {target_host} and {target_port} in it",
    ))
}

fn range(text: &str) -> Result<IpNet, &'static str> {
    let single = || text.parse::<IpAddr>().ok().map(IpNet::from);
    text.parse()
        .ok()
        .or_else(single)
        .ok_or("give an address, or a range such as 10.0.0.0/8")
}

/// The size of the UDP payloads that an MTU allows.
fn packet_size(mtu: &str) -> Result<usize, &'static str> {
    let size = mtu
        .parse::<usize>()
        .ok()
        .and_then(|mtu| mtu.checked_sub(HEADERS));
    let size = size.filter(|&size| size >= quiche::MIN_CLIENT_INITIAL_LEN);
    size.map(|size| size.min(MAX_PACKET))
        .ok_or("give a number of bytes, 1248 or more")
}
