//! `sidekick tunnel serve`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::{fs, thread};

use clap::{Args, value_parser};
use sidekick::driver::Workers;
use sidekick::tunnel::{Device, Guard, IpNet, MAX_PACKET, Pool, Server, UdpNetwork};

use super::device::{self, range};
use super::metrics::MetricsArgs;
use super::netlink::Netlink;
use crate::explain::server_setup;
use crate::failure::{Exit, Failure, to_stderr};
use crate::files::read_secret;
use crate::flags::{IdentityArgs, packet_size};
use crate::listen::{self, cannot_listen};

/// The most workers, and the most queues of a TUN device.
const MAX_WORKERS: usize = 256;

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
    /// Also relay to this range, though it is private, loopback, the pool or the server's own
    #[arg(long, value_name = "CIDR", value_parser = range)]
    allow: Vec<IpNet>,
    /// Carry IP too (CONNECT-IP), and give clients addresses from this range; one of each IP version
    #[arg(long, value_name = "CIDR", value_parser = range)]
    pool: Vec<IpNet>,
    /// The name of the pool's TUN device [default: sidekick0, or the next that is free]
    #[arg(long, value_name = "NAME", requires = "pool", value_parser = device::name)]
    device: Option<String>,
    #[command(flatten)]
    metrics: MetricsArgs,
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

pub fn run(args: &ServeArgs) -> Result<(), Failure> {
    let address = listen::address(&args.listen)?;
    let pool = Pool::new(&args.pool).map_err(|error| Exit::Usage.explained(error))?;
    let token = read_secret(&args.token_file, "token")?;
    let identity = args.identity.load(address)?;
    listen::allow_many_files();
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let count = args.workers.unwrap_or(cores.min(MAX_WORKERS) as u16);
    let workers = Workers::bind(address, Some(count));
    let mut workers = workers.map_err(|error| cannot_listen(address, &error))?;
    let port = args.metrics.bind()?;
    let device = (!args.pool.is_empty()).then(|| route_pool(args, &pool, count));
    let device = device.transpose()?;
    let metrics = port.serve()?;
    workers.catch_signals()?;
    args.identity.renew_on_hangup(&identity)?;
    args.identity.announce(workers.local_addr());
    port.announce();
    workers.run(|mut event_loop, mut socket| {
        let guard = Guard::new(args.allow.clone());
        let packet_size = args.mtu.unwrap_or(MAX_PACKET);
        let network = UdpNetwork::new(&event_loop)?;
        let server = Server::new(&identity, &token, guard, packet_size, network);
        let mut server = server.map_err(server_setup)?;
        server.set_ecn(!args.no_ecn);
        if let Some(device) = &device {
            server.attach(&event_loop, device, &pool)?;
        }
        if let Some(metrics) = &metrics {
            server.set_metrics(metrics);
        }
        server
            .run(&mut event_loop, &mut socket)
            .map_err(device::failed)
    })
}

/// Makes the device, whose addresses give the pool its routes, and then drops all privilege.
fn route_pool(args: &ServeArgs, pool: &Pool, queues: u16) -> Result<Device, Failure> {
    let device = device::create(args.device.as_deref(), queues.into())?;
    let mut netlink = Netlink::open(device.index())?;
    for address in pool.server_addresses() {
        netlink.add_address(address).map_err(|error| {
            let cause = format!(
                "cannot give {} the address {address}: {error}",
                device.name()
            );
            Exit::Listen.with(cause, "turn that IP version on, or leave its --pool out")
        })?;
        warn_unless_forwarding(address.addr());
    }
    device::drop_privilege(&[])?;
    Ok(device)
}

fn warn_unless_forwarding(address: IpAddr) {
    let (version, setting) = match address {
        IpAddr::V4(_) => ("IPv4", "net.ipv4.ip_forward"),
        IpAddr::V6(_) => ("IPv6", "net.ipv6.conf.all.forwarding"),
    };
    let value = fs::read_to_string(format!("/proc/sys/{}", setting.replace('.', "/")));
    if value.is_ok_and(|value| value.trim() == "0") {
        to_stderr(format_args!(
            "sidekick: {version} forwarding is off, so clients reach nothing beyond this machine; \
             run: sysctl -w {setting}=1"
        ));
    }
}
