//! The headers of an Ethernet frame.

use std::net::IpAddr;

use etherparse::{Ethernet2Header, IpNumber, Ipv4Header, NetSlice, SlicedPacket, TransportSlice};
use sidekick::Codepoint;

/// Where the IP header begins. The ECN field is in its second byte in both versions.
const IP: usize = Ethernet2Header::LEN;
const IPV4_CHECKSUM: usize = IP + 10;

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

/// The codepoint of a frame that [`Packet::parse`] has accepted.
pub(super) fn ecn(frame: &[u8]) -> Codepoint {
    Codepoint::from_bits(frame[IP + 1] >> ecn_shift(frame))
}

/// Changes the codepoint of such a frame. No transport's checksum covers it, but IPv4's does.
pub(super) fn set_ecn(frame: &mut [u8], codepoint: Codepoint) {
    let shift = ecn_shift(frame);
    frame[IP + 1] = frame[IP + 1] & !(0b11 << shift) | codepoint.bits() << shift;
    if let Ok((header, _)) = Ipv4Header::from_slice(&frame[IP..]) {
        let checksum = header.calc_header_checksum().to_be_bytes();
        frame[IPV4_CHECKSUM..][..2].copy_from_slice(&checksum);
    }
}

/// IPv6's traffic class ends half-way through the byte.
fn ecn_shift(frame: &[u8]) -> u8 {
    if frame[IP] >> 4 == 6 { 4 } else { 0 }
}

#[cfg(test)]
mod tests {
    use etherparse::{IpEcn, NetHeaders, PacketBuilder, PacketHeaders};

    use super::*;

    #[test]
    fn a_mark_lands_in_the_ecn_field_of_either_version() {
        let link = || PacketBuilder::ethernet2([1; 6], [2; 6]);
        let v4 = link().ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64);
        for builder in [v4, link().ipv6([1; 16], [2; 16], 64)] {
            let mut frame = Vec::new();
            builder.udp(1, 2).write(&mut frame, b"hi").unwrap();
            let unmarked = frame.clone();
            set_ecn(&mut frame, Codepoint::Ect0);
            assert_eq!(ecn(&frame), Codepoint::Ect0);
            match PacketHeaders::from_ethernet_slice(&frame).unwrap().net {
                Some(NetHeaders::Ipv4(ip, _)) => {
                    assert_eq!(ip.ecn, IpEcn::TWO);
                    assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                }
                Some(NetHeaders::Ipv6(ip, _)) => assert_eq!(ip.traffic_class, 0b10),
                other => panic!("{other:?} is no IP header"),
            }
            set_ecn(&mut frame, Codepoint::NotEct);
            assert_eq!(frame, unmarked);
        }
    }
}
