//! The headers of an Ethernet frame.

use std::net::IpAddr;

use etherparse::{IpNumber, NetSlice, SlicedPacket, TransportSlice};

/// What the emulator needs from a frame.
pub(super) struct Packet<'a> {
    /// Source and destination.
    pub(super) ends: [IpAddr; 2],
    /// The transport protocol and its source and destination ports.
    pub(super) ports: Option<(IpNumber, u16, u16)>,
    pub(super) udp_payload: Option<&'a [u8]>,
}

impl<'a> Packet<'a> {
    /// Gives nothing for ARP and ICMPv6.
    pub(super) fn parse(frame: &'a [u8]) -> Option<Self> {
        let sliced = SlicedPacket::from_ethernet(frame).ok()?;
        let ends = match sliced.net? {
            NetSlice::Ipv4(ip) => {
                [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from)
            }
            NetSlice::Ipv6(ip) => {
                [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from)
            }
            NetSlice::Arp(_) => return None,
        };
        let (ports, udp_payload) = match sliced.transport {
            Some(TransportSlice::Udp(udp)) => {
                let ports = (IpNumber::UDP, udp.source_port(), udp.destination_port());
                (Some(ports), Some(udp.payload()))
            }
            Some(TransportSlice::Tcp(tcp)) => {
                let ports = (IpNumber::TCP, tcp.source_port(), tcp.destination_port());
                (Some(ports), None)
            }
            Some(TransportSlice::Icmpv6(_)) => return None,
            _ => (None, None),
        };
        Some(Self {
            ends,
            ports,
            udp_payload,
        })
    }
}
