//! `sidekick tunnel forward`.

use std::net::UdpSocket;
use std::path::PathBuf;

use clap::{ArgAction, Args};
use sidekick::driver::EventLoop;
use sidekick::tunnel::{Forwarder, MAX_PACKET, Mode, Target};

use super::metrics::MetricsArgs;
use crate::explain::through_tunnel;
use crate::failure::{Failure, to_stdout};
use crate::flags::{TrustArgs, ViaArgs, resolve_tunnel_servers};
use crate::listen::{self, cannot_listen};
use crate::report::StatsFile;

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
    metrics: MetricsArgs,
    #[command(flatten)]
    via: ViaArgs,
}

pub fn run(args: &ForwardArgs) -> Result<(), Failure> {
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
    let port = args.metrics.bind()?;
    if let Some(metrics) = port.serve()? {
        forwarder.set_metrics(&metrics);
    }
    event_loop.catch_signals()?;
    forwarder.connect(event_loop).map_err(through_tunnel)?;
    to_stdout(format_args!("listening on udp://{address}"));
    port.announce();
    forwarder.run(event_loop, |error| log::warn!("{}", through_tunnel(error)))?;
    stats_file.write(serde_json::json!({ "tunnel": forwarder.stats() }))
}
