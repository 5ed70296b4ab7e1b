//! IP versions, packet sizes and the addresses of the hosts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};
use sidekick_units::Bytes;

/// The largest IP packet that a link carries: Ethernet's.
pub(crate) const FULL_PACKET: Bytes = Bytes(1500);

/// An IP version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Family {
    /// IPv4.
    #[default]
    #[serde(rename = "ipv4")]
    V4,
    /// IPv6.
    #[serde(rename = "ipv6")]
    V6,
}

impl Family {
    /// The size of the IP packet that carries a UDP payload.
    pub(crate) fn packet_size(self, payload: usize) -> Bytes {
        const UDP_HEADER: u64 = 8;
        let ip_header = match self {
            Self::V4 => 20,
            Self::V6 => 40,
        };
        Bytes(ip_header + UDP_HEADER + payload as u64)
    }
}

/// The two subnets, both from the ranges kept for documentation.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Subnet {
    Near,
    Far,
}

impl Subnet {
    pub(crate) fn gateway(self, family: Family) -> IpAddr {
        self.address(family, 1)
    }

    /// The client or server of a flow.
    pub(crate) fn host(self, family: Family, flow: usize) -> IpAddr {
        self.address(family, 2 + flow as u8)
    }

    fn address(self, family: Family, host: u8) -> IpAddr {
        let v6 = |net| Ipv6Addr::new(0x2001, 0xdb8, net, 0, 0, 0, 0, host.into()).into();
        match (self, family) {
            (Self::Near, Family::V4) => Ipv4Addr::new(192, 0, 2, host).into(),
            (Self::Far, Family::V4) => Ipv4Addr::new(198, 51, 100, host).into(),
            (Self::Near, Family::V6) => v6(1),
            (Self::Far, Family::V6) => v6(2),
        }
    }
}
