//! The flags that choose among the addresses of a name.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use clap::Args;
use sidekick::{ClientError, driver};

use crate::failure::Failure;

#[derive(Args, Clone)]
pub struct Names {
    /// Use these addresses for the host, or for any if it is "*", on that port
    #[arg(long, value_name = "HOST:PORT:ADDR[,ADDR]", value_parser = pin)]
    resolve: Vec<Pin>,
    /// Use only IPv4
    #[arg(short = '4', long, overrides_with = "ipv6")]
    ipv4: bool,
    /// Use only IPv6
    #[arg(short = '6', long)]
    ipv6: bool,
}

#[derive(Clone)]
struct Pin {
    host: String,
    port: u16,
    addresses: Vec<IpAddr>,
}

impl Names {
    /// The host's addresses of both families, in the order to try them.
    pub fn addresses(
        &self,
        host: &str,
        port: u16,
        deadline: Option<Instant>,
    ) -> Result<Vec<SocketAddr>, Failure> {
        // `localhost` and the names under it are loopback, whatever the hosts file lists
        // (RFC 6761, section 6.3).
        let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let last_label = without_root(host).rsplit('.').next();
        let loopback = (last_label == Some("localhost")).then_some(&loopback[..]);
        let Some(pinned) = self.pinned(host, port).or(loopback) else {
            return resolve(host, port, deadline);
        };
        let addresses = pinned.iter().map(|&ip| (ip, port).into());
        Ok(driver::interleave_families(addresses.collect()))
    }

    pub fn pinned(&self, host: &str, port: u16) -> Option<&[IpAddr]> {
        let find = |host: &str| {
            self.resolve
                .iter()
                .rfind(|pin| pin.host == without_root(host) && pin.port == port)
        };
        Some(&find(host).or_else(|| find("*"))?.addresses)
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        (address.is_ipv4() && !self.ipv6) || (address.is_ipv6() && !self.ipv4)
    }
}

pub fn resolve(
    host: &str,
    port: u16,
    deadline: Option<Instant>,
) -> Result<Vec<SocketAddr>, Failure> {
    let found = driver::resolve(host, port, deadline)?;
    Ok(found.map_err(|error| ClientError::Resolve(host.into(), error))?)
}

/// A name with a trailing dot is the same host.
fn without_root(host: &str) -> &str {
    host.strip_suffix('.').unwrap_or(host)
}

fn pin(text: &str) -> Result<Pin, &'static str> {
    let parse = || {
        // The plus lets curl's entry expire, which one command does not live to see.
        let (host, rest) = text.trim_start_matches('+').split_once(':')?;
        let (port, addresses) = rest.split_once(':')?;
        let address = |text: &str| text.trim_matches(['[', ']']).parse().ok();
        Some(Pin {
            host: without_root(&url::Host::parse(host).ok()?.to_string()).into(),
            port: port.parse().ok()?,
            addresses: addresses.split(',').map(address).collect::<Option<_>>()?,
        })
    };
    parse().ok_or("write it as example.org:443:192.0.2.1")
}
