//! `sidekick tunnel`.

use std::net::{IpAddr, UdpSocket};
use std::path::PathBuf;

use clap::{ArgAction, Args, Subcommand, value_parser};
use sidekick::driver::{EventLoop, Workers};
use sidekick::tunnel::{Forwarder, Guard, IpNet, MAX_PACKET, Mode, Server, Target, UdpNetwork};

use crate::explain::{server_setup, through_tunnel};
use crate::failure::{Failure, to_stdout};
use crate::files::read_secret;
use crate::flags::{IdentityArgs, TrustArgs, ViaArgs, packet_size, resolve_tunnel_servers};
use crate::listen::{self, cannot_listen};
use crate::report::StatsFile;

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
    listen: String,
    #[command(flatten)]
    identity: IdentityArgs,
    /// A file whose one line clients must present
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// Also relay to this range, though it is private, loopback or the server's own
    #[arg(long, value_name = "CIDR", value_parser = range)]
    allow: Vec<IpNet>,
    /// Threads that serve clients [default: one for each core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    workers: Option<u16>,
    /// The MTU of the way to the clients, if it is under 1448
    #[arg(long, value_name = "BYTES", value_parser = packet_size)]
    mtu: Option<usize>,
    /// Do not use ECN, and clear the marks of the datagrams carried
    #[arg(long)]
    no_ecn: bool,
}

#[derive(Args)]
#[command(mut_arg("tunnel", |tunnel| tunnel.required(true).help("The tunnel server's https URL; repeat it to name servers to fall back on")))]
pub struct ForwardArgs {
    /// The local UDP address to offer; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4435")]
    listen: String,
    /// Where the tunnel server sends the datagrams
    #[arg(long, value_name = "HOST:PORT")]
    target: Target,
    /// Hold datagrams briefly, so that a repaired one keeps its place
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    in_order: bool,
    /// Do not use ECN, and clear the marks of the datagrams carried
    #[arg(long)]
    no_ecn: bool,
    #[command(flatten)]
    trust: TrustArgs,
    /// On exit, write measurements to FILE as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    #[command(flatten)]
    via: ViaArgs,
}

pub fn run(command: &TunnelCommand) -> Result<(), Failure> {
    match command {
        TunnelCommand::Serve(args) => serve(args),
        TunnelCommand::Forward(args) => forward(args),
    }
}

fn serve(args: &ServeArgs) -> Result<(), Failure> {
    let address = listen::address(&args.listen)?;
    let token = read_secret(&args.token_file, "token")?;
    let identity = args.identity.load(address)?;
    listen::allow_many_files();
    let workers = Workers::bind(address, args.workers);
    let mut workers = workers.map_err(|error| cannot_listen(address, &error))?;
    workers.catch_signals()?;
    args.identity.renew_on_hangup(&identity)?;
    args.identity.announce(workers.local_addr());
    workers.run(|mut event_loop, mut socket| {
        let guard = Guard::new(args.allow.clone());
        let packet_size = args.mtu.unwrap_or(MAX_PACKET);
        let network = UdpNetwork::new(&event_loop)?;
        let server = Server::new(&identity, &token, guard, packet_size, network);
        let mut server = server.map_err(server_setup)?;
        server.set_ecn(!args.no_ecn);
        Ok(server.run(&mut event_loop, &mut socket)?)
    })
}

fn forward(args: &ForwardArgs) -> Result<(), Failure> {
    let stats_file = StatsFile::create(args.stats.as_deref())?;
    let address = listen::address(&args.listen)?;
    let servers = args.via.servers(Mode::Reliable, MAX_PACKET, !args.no_ecn)?;
    let mut servers = resolve_tunnel_servers(&servers, None)?;
    for (_, options) in &mut servers {
        options.in_order = args.in_order;
    }
    let socket = UdpSocket::bind(address).map_err(|error| cannot_listen(address, &error))?;
    let (address, trust) = (socket.local_addr()?, args.trust.load()?);
    let event_loop = &mut EventLoop::new()?;
    let mut forwarder = Forwarder::new(event_loop, socket, args.target.clone(), servers, trust)?;
    event_loop.catch_signals()?;
    forwarder.connect(event_loop).map_err(through_tunnel)?;
    to_stdout(format_args!("listening on udp://{address}"));
    forwarder.run(event_loop, |error| log::warn!("{}", through_tunnel(error)))?;
    stats_file.write(serde_json::json!({ "tunnel": forwarder.stats() }))
}

fn range(text: &str) -> Result<IpNet, &'static str> {
    let range = text.parse().or(text.parse::<IpAddr>().map(IpNet::from));
    range.or(Err("give an address, or a range such as 10.0.0.0/8"))
}
