//! The checked headers of an IP packet.

use std::hash::BuildHasher;
use std::net::IpAddr;

use etherparse::{IpNumber, IpSlice, Ipv4HeaderSlice, Ipv6ExtensionSlice, TcpSlice};
use foldhash::quality::FixedState;

use crate::driver::Codepoint;
use crate::tunnel::flow::{self, Flow};

/// Every link that carries IPv6 takes packets of this size (RFC 8200, section 5).
pub(in crate::tunnel) const MIN_MTU: usize = 1280;
/// The largest packet that a tunnel takes: Ethernet's.
pub(in crate::tunnel) const MAX_MTU: usize = 1500;

const IPV4_CHECKSUM: usize = 10;
/// TCP and UDP both start with two ports.
const PORTS_LEN: usize = 4;

pub(in crate::tunnel) struct Packet<'a> {
    pub bytes: &'a [u8],
    ip: IpSlice<'a>,
}

impl<'a> Packet<'a> {
    /// `None` if a header is malformed, or the packet is shorter than they say.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let ip = IpSlice::from_slice(bytes).ok()?;
        Some(Self { bytes, ip })
    }

    pub fn source(&self) -> IpAddr {
        self.ip.source_addr()
    }

    pub fn destination(&self) -> IpAddr {
        self.ip.destination_addr()
    }

    /// The protocol that follows any extension headers.
    pub fn protocol(&self) -> IpNumber {
        self.ip.payload_ip_number()
    }

    pub fn is_icmp(&self) -> bool {
        matches!(self.protocol(), IpNumber::ICMP | IpNumber::IPV6_ICMP)
    }

    /// The upper layer's header and data. `None` for a fragment other than the first.
    pub fn transport(&self) -> Option<&'a [u8]> {
        let is_later = match &self.ip {
            IpSlice::Ipv4(v4) => v4.header().fragments_offset().value() > 0,
            IpSlice::Ipv6(v6) => v6.extensions().clone().into_iter().any(|extension| {
                matches!(extension, Ipv6ExtensionSlice::Fragment(header)
                    if header.fragment_offset().value() > 0)
            }),
        };
        (!is_later).then_some(self.ip.payload().payload)
    }

    /// Whether a router may split it, and so must not answer that it is too big.
    pub fn may_fragment(&self) -> bool {
        matches!(&self.ip, IpSlice::Ipv4(v4) if !v4.header().dont_fragment())
    }

    /// Whether it has IPv4 options or a Routing header, which can name a further destination.
    pub fn may_be_source_routed(&self) -> bool {
        match &self.ip {
            IpSlice::Ipv4(v4) => !v4.header().options().is_empty(),
            IpSlice::Ipv6(v6) => {
                let mut extensions = v6.extensions().clone().into_iter();
                extensions.any(|extension| matches!(extension, Ipv6ExtensionSlice::Routing(_)))
            }
        }
    }

    /// Whether both addresses name one host beyond the link. The kernel sends router solicitations
    /// and the like on any new device, and those must stay on it (RFC 9484, section 7).
    pub fn is_routable(&self) -> bool {
        [self.source(), self.destination()].into_iter().all(|ip| {
            let is_local = match ip {
                IpAddr::V4(v4) => v4.is_broadcast(),
                IpAddr::V6(v6) => v6.is_unicast_link_local(),
            };
            !(is_local || ip.is_multicast() || ip.is_unspecified())
        })
    }

    /// Fragments are hashed without ports, since only the first has them.
    pub fn flow(&self) -> Flow {
        let payload = self.ip.payload();
        let ports = match payload.ip_number {
            IpNumber::TCP | IpNumber::UDP if !payload.fragmented => {
                payload.payload.first_chunk::<PORTS_LEN>()
            }
            _ => None,
        };
        let tuple = (self.source(), self.destination(), self.protocol().0, ports);
        Flow {
            queue: FixedState::default().hash_one(tuple) as usize % flow::QUEUES,
            is_ordered: !self.is_bare_ack(),
        }
    }

    /// A later ACK says all that an earlier one does, so it need not wait for it.
    fn is_bare_ack(&self) -> bool {
        let payload = self.ip.payload();
        payload.ip_number == IpNumber::TCP
            && !payload.fragmented
            && TcpSlice::from_slice(payload.payload)
                .is_ok_and(|tcp| tcp.payload().is_empty() && !(tcp.syn() || tcp.fin() || tcp.rst()))
    }
}

/// A copy with the codepoint CE, or `None` if the packet is Not-ECT or malformed.
pub(in crate::tunnel) fn with_ce(bytes: &[u8]) -> Option<Vec<u8>> {
    // IPv6's traffic class ends half-way through the second byte.
    let shift = match Packet::parse(bytes)?.ip {
        IpSlice::Ipv4(_) => 0,
        IpSlice::Ipv6(_) => 4,
    };
    if !Codepoint::from_bits(bytes[1] >> shift).is_capable() {
        return None;
    }
    let mut marked = bytes.to_vec();
    marked[1] |= Codepoint::Ce.bits() << shift;
    if let Ok(header) = Ipv4HeaderSlice::from_slice(&marked) {
        let checksum = header.to_header().calc_header_checksum().to_be_bytes();
        marked[IPV4_CHECKSUM..][..checksum.len()].copy_from_slice(&checksum);
    }
    Some(marked)
}
