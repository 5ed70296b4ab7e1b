//! The hosts and the protocol to which a client limits its request (RFC 9484, section 4.6).

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::capsule::Range;
use super::packet::Packet;
use crate::tunnel::target;

pub(in crate::tunnel) const WILDCARD: &str = "*";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct Scope {
    /// In order. Empty while a name is being resolved.
    prefixes: Vec<IpNet>,
    protocol: Option<u8>,
}

impl Scope {
    /// From the variables `target` and `ipproto`. It also gives the name to resolve, if any.
    pub fn parse<'a>(target: &'a str, ipproto: &str) -> Option<(Self, Option<&'a str>)> {
        let protocol = match ipproto {
            "" | WILDCARD => None,
            _ if ipproto.starts_with('+') => return None,
            _ => Some(ipproto.parse().ok()?),
        };
        let prefix = target.parse().or(target.parse::<IpAddr>().map(IpNet::from));
        let (prefixes, name) = match (target, prefix) {
            ("" | WILDCARD, _) => (
                vec![Ipv4Net::default().into(), Ipv6Net::default().into()],
                None,
            ),
            (_, Ok(prefix)) if prefix == prefix.trunc() => (vec![prefix], None),
            _ if target::is_name(target) => (Vec::new(), Some(target)),
            _ => return None,
        };
        Some((Self { prefixes, protocol }, name))
    }

    pub fn set_hosts(&mut self, addresses: &[IpAddr]) {
        let hosts = addresses.iter().map(|ip| IpNet::from(ip.to_canonical()));
        self.prefixes = hosts.collect();
        self.prefixes.sort_unstable();
        self.prefixes.dedup();
    }

    pub fn has_family_of(&self, address: IpAddr) -> bool {
        let mut prefixes = self.prefixes.iter();
        prefixes.any(|prefix| prefix.addr().is_ipv4() == address.is_ipv4())
    }

    /// ICMP is allowed whatever the protocol.
    pub fn contains(&self, packet: &Packet) -> bool {
        let destination = packet.destination();
        self.prefixes.iter().any(|net| net.contains(&destination))
            && (packet.is_icmp() || self.protocol.is_none_or(|only| only == packet.protocol().0))
    }

    /// The routes to advertise to a client that has these addresses.
    pub fn ranges(&self, addresses: &[IpAddr]) -> Vec<Range> {
        let is_usable = |prefix: &&IpNet| {
            let mut families = addresses.iter().map(IpAddr::is_ipv4);
            families.any(|is_v4| is_v4 == prefix.addr().is_ipv4())
        };
        let usable = self.prefixes.iter().filter(is_usable);
        let range = |prefix: &IpNet| Range::of(*prefix, self.protocol.unwrap_or(0));
        usable.map(range).collect()
    }
}
