//! IPv4 and IPv6 headers, with their options and extension headers.

use std::net::IpAddr;

use etherparse::{
    IpAuthHeaderSlice, IpEcn, IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv4HeaderSlice,
    Ipv6FragmentHeaderSlice, Ipv6Header, Ipv6HeaderSlice, Ipv6RawExtHeaderSlice,
};

use super::types::Malformed;
use crate::Ecn;

/// The usual initial hop limit; the endpoint may be several routers away.
const HOP_LIMIT: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V4,
    V6,
}

/// A UDP packet, or a fragment of what may be one.
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ecn: Ecn,
    /// What the payload starts with, once it is whole.
    pub protocol: IpNumber,
    pub fragment: Option<Fragment>,
    /// The length of everything before the payload.
    pub header_len: usize,
    /// Without the link's padding.
    pub payload: &'a [u8],
}

/// Where a fragment belongs.
#[derive(Clone, Copy)]
pub struct Fragment {
    pub id: u32,
    pub offset: IpFragOffset,
    pub more: bool,
}

/// The headers of a packet to send, but for its length, protocol and checksum. `None` if the
/// addresses are of different families.
pub fn headers(source: IpAddr, destination: IpAddr, ecn: Ecn) -> Option<(Version, IpHeaders)> {
    match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let header = Ipv4Header {
                source: source.octets(),
                destination: destination.octets(),
                time_to_live: HOP_LIMIT,
                ecn: IpEcn::try_new(ecn.bits()).expect("a codepoint has two bits"),
                ..Ipv4Header::default()
            };
            Some((Version::V4, IpHeaders::Ipv4(header, Default::default())))
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let header = Ipv6Header {
                source: source.octets(),
                destination: destination.octets(),
                hop_limit: HOP_LIMIT,
                traffic_class: ecn.bits(),
                ..Ipv6Header::default()
            };
            Some((Version::V6, IpHeaders::Ipv6(header, Default::default())))
        }
        _ => None,
    }
}

/// Finds the UDP header in a reassembled payload, which may begin with more extension headers.
pub fn skip_to_udp(protocol: IpNumber, payload: &[u8]) -> Result<&[u8], Malformed> {
    match skip_extensions(protocol, payload).ok_or(Malformed::Ip)? {
        (IpNumber::UDP, None, udp) => Ok(udp),
        (_, None, _) => Err(Malformed::NotUdp),
        (_, Some(_), _) => Err(Malformed::Fragment),
    }
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn parse(version: Version, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let packet = match version {
            Version::V4 => Self::parse_v4(bytes),
            Version::V6 => Self::parse_v6(bytes),
        };
        let packet = packet.ok_or(Malformed::Ip)?;
        let may_hide_udp =
            packet.fragment.is_some() && packet.protocol == IpNumber::IPV6_DESTINATION_OPTIONS;
        if packet.protocol != IpNumber::UDP && !may_hide_udp {
            return Err(Malformed::NotUdp);
        }
        Ok(packet)
    }

    #[inline(always)]
    fn parse_v4(bytes: &'a [u8]) -> Option<Self> {
        let header = Ipv4HeaderSlice::from_slice(bytes).ok()?;
        let header_len = header.slice().len();
        Some(Self {
            source: header.source_addr().into(),
            destination: header.destination_addr().into(),
            ecn: Ecn::from_bits(header.ecn().value()),
            protocol: header.protocol(),
            fragment: header.is_fragmenting_payload().then(|| Fragment {
                id: header.identification().into(),
                offset: header.fragments_offset(),
                more: header.more_fragments(),
            }),
            header_len,
            payload: bytes.get(header_len..header.total_len().into())?,
        })
    }

    fn parse_v6(bytes: &'a [u8]) -> Option<Self> {
        let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
        let end = Ipv6Header::LEN + usize::from(header.payload_length());
        let (protocol, fragment, payload) =
            skip_extensions(header.next_header(), bytes.get(Ipv6Header::LEN..end)?)?;
        Some(Self {
            source: header.source_addr().into(),
            destination: header.destination_addr().into(),
            ecn: Ecn::from_bits(header.traffic_class()),
            protocol,
            fragment,
            header_len: end - payload.len(),
            payload,
        })
    }
}

/// Walks IPv6 extension headers (RFC 8200, section 4). It stops after a fragment header, since
/// what follows one may be the middle of a packet.
fn skip_extensions(
    mut protocol: IpNumber,
    mut rest: &[u8],
) -> Option<(IpNumber, Option<Fragment>, &[u8])> {
    let mut fragment = None;
    while fragment.is_none() {
        let (next, header) = match protocol {
            IpNumber::IPV6_HEADER_HOP_BY_HOP
            | IpNumber::IPV6_ROUTE_HEADER
            | IpNumber::IPV6_DESTINATION_OPTIONS => {
                let header = Ipv6RawExtHeaderSlice::from_slice(rest).ok()?;
                (header.next_header(), header.slice())
            }
            IpNumber::AUTHENTICATION_HEADER => {
                let header = IpAuthHeaderSlice::from_slice(rest).ok()?;
                (header.next_header(), header.slice())
            }
            IpNumber::IPV6_FRAGMENTATION_HEADER => {
                let header = Ipv6FragmentHeaderSlice::from_slice(rest).ok()?;
                fragment = header.is_fragmenting_payload().then(|| Fragment {
                    id: header.identification(),
                    offset: header.fragment_offset(),
                    more: header.more_fragments(),
                });
                (header.next_header(), header.slice())
            }
            _ => break,
        };
        protocol = next;
        rest = rest.get(header.len()..)?;
    }
    Some((protocol, fragment, rest))
}
