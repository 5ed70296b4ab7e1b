//! The client's end of one CONNECT-IP tunnel: its addresses, and the checks on packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use ipnet::IpNet;

use crate::tunnel::ip::capsule::{self, Address, IpCapsule};
use crate::tunnel::ip::icmp::{ErrorSource, Problem};
use crate::tunnel::ip::packet::Packet;
use crate::tunnel::ip::random_key;
use crate::tunnel::outer::OuterConnection;
use crate::tunnel::stats::Stats;

/// Assigned prefixes that are used. Any more are ignored.
const MAX_ADDRESSES: usize = 16;

/// A client's claim to its addresses. With the same one, a later tunnel gets them back.
#[derive(Clone)]
pub struct Lease {
    pub(super) key: u128,
    wanted: Vec<IpAddr>,
}

impl Lease {
    /// Asks for any address of each chosen IP version.
    pub fn new(ipv4: bool, ipv6: bool) -> Self {
        let v4 = ipv4.then_some(Ipv4Addr::UNSPECIFIED.into());
        let v6 = ipv6.then_some(Ipv6Addr::UNSPECIFIED.into());
        Self {
            key: random_key(),
            wanted: v4.into_iter().chain(v6).collect(),
        }
    }

    /// From now on it asks for these, which a server that has restarted does not remember.
    pub fn remember(&mut self, addresses: &[IpNet]) {
        for wanted in &mut self.wanted {
            let mut assigned = addresses.iter().map(IpNet::addr);
            let same_family = assigned.find(|ip| ip.is_ipv4() == wanted.is_ipv4());
            *wanted = same_family.unwrap_or(capsule::unspecified(*wanted));
        }
    }

    pub(super) fn request(&self) -> Option<Vec<u8>> {
        let ask = |(&ip, request): (&IpAddr, u64)| Address {
            request,
            prefix: ip.into(),
        };
        let addresses: Vec<_> = self.wanted.iter().zip(1..).map(ask).collect();
        (!addresses.is_empty()).then(|| IpCapsule::Request(addresses).to_bytes())
    }
}

#[derive(Default)]
pub(super) struct IpTunnel {
    addresses: Vec<IpNet>,
    errors: ErrorSource,
}

impl IpTunnel {
    pub fn assign(&mut self, assigned: &[Address]) -> Vec<IpNet> {
        let prefixes = assigned.iter().map(|address| address.prefix);
        let granted = prefixes.filter(|prefix| !prefix.addr().is_unspecified());
        self.addresses = granted.take(MAX_ADDRESSES).collect();
        self.addresses.sort_unstable();
        self.addresses.dedup();
        self.addresses.clone()
    }

    /// Queues a packet, or drops it and returns the ICMP error for its sender.
    pub fn send(
        &mut self,
        now: Instant,
        outer: &mut OuterConnection,
        stream: u64,
        bytes: &[u8],
    ) -> Option<Vec<u8>> {
        let Some(packet) = Packet::parse(bytes) else {
            outer.counts().malformed += 1;
            return None;
        };
        let problem = if !packet.is_routable() {
            outer.counts().unrouted += 1;
            return None;
        } else if !self.is_own(packet.source()) {
            outer.counts().foreign_source += 1;
            Problem::ForeignSource
        } else {
            outer.send_packet(now, stream, &packet).err()?
        };
        self.errors.answer(now, &packet, problem)
    }

    /// A packet for any other address would let the server into the client's own network.
    pub fn accepts(&self, bytes: &[u8], counts: &mut Stats) -> bool {
        let count = match Packet::parse(bytes) {
            None => &mut counts.malformed,
            Some(packet) if !self.is_own(packet.destination()) => &mut counts.unrouted,
            Some(packet) if packet.may_be_source_routed() => &mut counts.prohibited,
            Some(_) => return true,
        };
        *count += 1;
        false
    }

    fn is_own(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.contains(&address))
    }
}

/// The answer to a server that asks for addresses: a client has none to give.
pub(super) fn refuse(requests: &[Address]) -> Vec<u8> {
    let none = |asked: &Address| Address {
        request: asked.request,
        prefix: capsule::unspecified(asked.prefix.addr()).into(),
    };
    IpCapsule::Assign(requests.iter().map(none).collect()).to_bytes()
}
