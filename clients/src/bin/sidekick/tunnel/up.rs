//! `sidekick tunnel up`.

use std::fs;
use std::path::PathBuf;

use clap::Args;
use ipnet::{Ipv4Net, Ipv6Net};
use sidekick::driver::{EventLoop, Stop};
use sidekick::tunnel::{IpNet, Lease, MAX_PACKET, Mode, Protocol, Uplink, UplinkEvent};

use super::configure::{Helper, has_family};
use super::device;
use super::metrics::MetricsArgs;
use crate::explain::through_tunnel;
use crate::failure::{Exit, Failure, to_stdout};
use crate::flags::{TrustArgs, ViaArgs, resolve_tunnel_servers};
use crate::report::StatsFile;

#[derive(Args)]
#[command(mut_arg("tunnel", |tunnel| tunnel.required(true).help("The tunnel server's https URL; repeat it to name servers to fall back on")))]
pub struct UpArgs {
    /// A range to send through the tunnel, or `default` for all but the way to the server
    #[arg(long, value_name = "CIDR", required = true, num_args = 1.., value_parser = route)]
    route: Vec<Route>,
    /// The name of the TUN device [default: sidekick0, or the next that is free]
    #[arg(long, value_name = "NAME", value_parser = device::name)]
    device: Option<String>,
    /// Do not use ECN on the connection to the server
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

#[derive(Clone, Copy)]
enum Route {
    /// Everything, in each IP version that both ends have.
    Default,
    Range(IpNet),
}

pub fn run(args: &UpArgs) -> Result<(), Failure> {
    let stats_file = StatsFile::create(args.stats.as_deref())?;
    let servers = args
        .via
        .servers_for(Protocol::Ip, Mode::Reliable, MAX_PACKET, !args.no_ecn)?;
    let mut servers = resolve_tunnel_servers(&servers, None)?;
    for (_, options) in &mut servers {
        options.in_order = true;
    }
    let (trust, port) = (args.trust.load()?, args.metrics.bind()?);
    let ranges: Vec<_> = args.route.iter().flat_map(Route::ranges).collect();
    let outside: Vec<_> = servers.iter().map(|(server, _)| server.ip()).collect();
    let device = device::create(args.device.as_deref(), 1)?;
    let mut helper = Helper::start(&device, &ranges, &outside)?;
    device::drop_privilege(&[])?;

    let wants = |is_v4| ranges.iter().any(|range| range.addr().is_ipv4() == is_v4);
    let lease = Lease::new(wants(true), wants(false));
    let event_loop = &mut EventLoop::new()?;
    let mut uplink = Uplink::new(event_loop, &device, lease, servers, trust)?;
    if let Some(metrics) = port.serve()? {
        uplink.set_metrics(&metrics);
    }
    event_loop.catch_signals()?;
    // Until it has been up, each server gets one try, so that a wrong setting is an error.
    let (mut first_failures, mut last_warning) = (Some(Vec::new()), None);
    loop {
        let failure = match uplink.run(event_loop) {
            Ok(UplinkEvent::Configure { addresses, mtu }) => {
                let is_first = first_failures.take().is_some();
                if is_first {
                    check_families(&args.route, &addresses)?;
                }
                helper.configure(&addresses, mtu)?;
                let words: Vec<_> = addresses.iter().map(IpNet::to_string).collect();
                to_stdout(format_args!(
                    "{} is up with {} and MTU {mtu}",
                    device.name(),
                    words.join(", ")
                ));
                if is_first {
                    port.announce();
                }
                last_warning = None;
                continue;
            }
            Ok(UplinkEvent::Failed(error)) => through_tunnel(error),
            Ok(UplinkEvent::NoAddress(server)) => Exit::Proxy.with(
                format!("tunnel server {server}: it assigned no address"),
                "give it a larger --pool, of the IP version of --route",
            ),
            Ok(UplinkEvent::ForeignSource) => {
                log::warn!(
                    "dropping packets whose source is not the tunnel's address; on a gateway, \
                     masquerade what leaves by {}",
                    device.name()
                );
                continue;
            }
            Ok(_) => continue,
            Err(Stop::System(error)) => return Err(device::failed(error)),
            Err(_) => return stats_file.write(serde_json::json!({ "tunnel": uplink.stats() })),
        };
        if let Some(failures) = &mut first_failures {
            failures.push(failure);
            if failures.len() == outside.len() {
                // A refusal says more than silence does.
                failures.sort_by_key(|failure| failure.code() != Some(Exit::Proxy));
                return Err(failures.swap_remove(0));
            }
        } else if last_warning.replace(failure.to_string()) != last_warning {
            log::warn!("{failure}; reconnecting");
        }
    }
}

fn check_families(routes: &[Route], addresses: &[IpNet]) -> Result<(), Failure> {
    for route in routes {
        if let Route::Range(range) = route
            && !has_family(addresses, range)
        {
            let cause =
                format!("the tunnel server assigned no address of the IP version of {range}");
            return Err(Exit::Proxy.with(cause, "give it such a --pool, or leave that --route out"));
        }
    }
    Ok(())
}

impl Route {
    fn ranges(&self) -> Vec<IpNet> {
        match *self {
            Self::Range(range) => vec![range],
            Self::Default if has_ipv6() => {
                vec![Ipv4Net::default().into(), Ipv6Net::default().into()]
            }
            Self::Default => vec![Ipv4Net::default().into()],
        }
    }
}

/// Whether a new device gets IPv6.
fn has_ipv6() -> bool {
    let setting = fs::read_to_string("/proc/sys/net/ipv6/conf/default/disable_ipv6");
    setting.is_ok_and(|disabled| disabled.trim() == "0")
}

fn route(text: &str) -> Result<Route, &'static str> {
    match text {
        "default" => Ok(Route::Default),
        _ => device::range(text).map(Route::Range).or(Err(
            "give an address, a range such as 10.0.0.0/8, or default",
        )),
    }
}
