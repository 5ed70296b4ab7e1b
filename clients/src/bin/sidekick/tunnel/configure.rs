//! The helper process that configures the device of `tunnel up`.
//!
//! The MTU and the addresses can change at any time, and setting them takes `CAP_NET_ADMIN`. So
//! that the process which reads the network need not keep it, this one does. Its device and routes
//! are fixed at its start, it reads only from its parent, and it ends when its parent does.

use std::io::{self, BufRead, BufReader, Write};
use std::net::IpAddr;
use std::process::{Child, ChildStdout, Command, Stdio};

use clap::Args;
use sidekick::tunnel::{Device, IpNet};
use sidekick_service::Capability;

use super::netlink::Netlink;
use super::{device, routes};
use crate::failure::{Exit, Failure};

#[derive(Args)]
pub struct ConfigureArgs {
    #[arg(long)]
    index: u32,
    #[arg(long)]
    route: Vec<IpNet>,
    #[arg(long)]
    server: Vec<IpAddr>,
}

/// The parent's handle. It writes a line with the MTU and the addresses, and reads one that is
/// empty or says what failed.
pub struct Helper {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Helper {
    pub fn start(device: &Device, routes: &[IpNet], servers: &[IpAddr]) -> io::Result<Self> {
        let mut child = Command::new(std::env::current_exe()?)
            .args(["tunnel", "configure"])
            .arg(format!("--index={}", device.index()))
            .args(routes.iter().map(|route| format!("--route={route}")))
            .args(servers.iter().map(|server| format!("--server={server}")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let answers = BufReader::new(child.stdout.take().expect("standard output is piped"));
        Ok(Self { child, answers })
    }

    pub fn configure(&mut self, addresses: &[IpNet], mtu: usize) -> Result<(), Failure> {
        let words: Vec<_> = addresses.iter().map(IpNet::to_string).collect();
        let input = self.child.stdin.as_mut().expect("standard input is piped");
        let mut answer = String::new();
        let asked = writeln!(input, "{mtu} {}", words.join(" "));
        let cause = match asked.and_then(|()| self.answers.read_line(&mut answer)) {
            Ok(0) | Err(_) => "its helper process has ended",
            Ok(_) if answer.trim().is_empty() => return Ok(()),
            Ok(_) => answer.trim(),
        };
        let cause = format!("cannot configure the TUN device: {cause}");
        Err(Exit::Listen.with(cause, "check --route, and start the command again"))
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        // This closes its input first. It fails only if the helper has already been reaped.
        let _ = self.child.wait();
    }
}

pub fn run(args: &ConfigureArgs) -> Result<(), Failure> {
    device::drop_privilege(&[Capability::CAP_NET_ADMIN])?;
    let (mut netlink, mut current) = (Netlink::open(args.index)?, Vec::new());
    for line in io::stdin().lines() {
        let answer = apply(args, &mut netlink, &mut current, &line?).err();
        writeln!(io::stdout(), "{}", answer.unwrap_or_default())?;
    }
    Ok(())
}

fn apply(
    args: &ConfigureArgs,
    netlink: &mut Netlink,
    current: &mut Vec<IpNet>,
    line: &str,
) -> Result<(), String> {
    let mut words = line.split_whitespace();
    let mtu = words
        .next()
        .and_then(|mtu| mtu.parse().ok())
        .ok_or("no MTU")?;
    // Only the first address of a prefix is used, so that the server cannot add routes by one.
    let host = |word: &str| word.parse().map(|prefix: IpNet| IpNet::from(prefix.addr()));
    let addresses: Vec<_> = words
        .map(host)
        .collect::<Result<_, _>>()
        .or(Err("a bad address"))?;
    netlink
        .set_mtu(mtu)
        .map_err(|error| format!("MTU {mtu}: {error}"))?;
    if addresses == *current {
        return Ok(());
    }
    // The new ones come first, because a device that loses its last address loses its routes.
    for &address in &addresses {
        netlink
            .add_address(address)
            .map_err(|error| format!("address {address}: {error}"))?;
    }
    for old in std::mem::replace(current, addresses) {
        if !current.contains(&old) {
            netlink
                .remove_address(old)
                .map_err(|error| format!("address {old}: {error}"))?;
        }
    }
    let others = netlink
        .other_routes()
        .map_err(|error| format!("routes: {error}"))?;
    let usable = args.route.iter().filter(|route| has_family(current, route));
    for piece in usable.flat_map(|&route| routes::pieces(route, &args.server, &others)) {
        netlink
            .add_route(piece)
            .map_err(|error| format!("route {piece}: {error}"))?;
    }
    Ok(())
}

/// Whether one of `addresses` is of the route's IP version.
pub fn has_family(addresses: &[IpNet], route: &IpNet) -> bool {
    let mut families = addresses.iter().map(|address| address.addr().is_ipv4());
    families.any(|is_v4| is_v4 == route.addr().is_ipv4())
}
