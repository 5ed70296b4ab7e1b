//! Ethernet, VLAN (IEEE 802.1Q) and PPPoE (RFC 2516) headers.

use etherparse::EtherType;

use super::ip::Version;
use super::types::{Frame, Malformed, VlanTag};

pub const PPPOE_SESSION: EtherType = EtherType(0x8864);
/// Version and type, code, session and length, and then PPP's protocol number.
pub const PPPOE_HEADER_LEN: usize = 8;
pub const PPP_IPV4: u16 = 0x0021;
pub const PPP_IPV6: u16 = 0x0057;
/// Version 1, type 1, and the code for session data.
const PPPOE_DATA: [u8; 2] = [0x11, 0x00];

/// What an interface puts before the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet,
    /// Nothing, as on tun, WireGuard and PPP devices.
    Bare,
}

impl Framing {
    /// The bytes before the IP header, when there are no tags.
    pub fn header_size(self) -> u64 {
        match self {
            Self::Ethernet => etherparse::Ethernet2Header::LEN as u64,
            Self::Bare => 0,
        }
    }
}

/// How to reach an endpoint on its link, as its own frames showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Bare,
    Ethernet {
        endpoint: [u8; 6],
        gateway: [u8; 6],
        /// Outermost first.
        tags: [Option<VlanTag>; VlanTag::MAX_DEPTH],
        pppoe_session: Option<u16>,
    },
}

impl Link {
    /// A number that is equal for two links if they have the same VLANs and PPPoE session.
    pub fn segment(&self) -> u64 {
        const VLAN_NUMBER: u16 = 0x0fff;
        let Self::Ethernet {
            tags,
            pppoe_session,
            ..
        } = self
        else {
            return 0;
        };
        let [outer, inner] = tags.map(|tag| u64::from(tag.map_or(0, |t| t.control & VLAN_NUMBER)));
        let session = pppoe_session.map_or(0, |session| u64::from(session) + 1);
        session << 32 | outer << 16 | inner
    }

    /// Whether an outgoing frame, whose headers parsed as `sent`, went to this link's endpoint.
    pub fn is_reached_by(&self, sent: &Self) -> bool {
        match (self, sent) {
            (Self::Ethernet { endpoint, .. }, Self::Ethernet { gateway: to, .. }) => {
                endpoint == to && self.segment() == sent.segment()
            }
            _ => true,
        }
    }

    /// Splits a frame into the link to its sender and its IP packet.
    #[inline(always)]
    pub(super) fn parse<'a>(
        framing: Framing,
        frame: &Frame<'a>,
    ) -> Result<(Self, Version, &'a [u8]), Malformed> {
        match framing {
            Framing::Ethernet => parse_ethernet(frame).ok_or(Malformed::Link),
            Framing::Bare => match frame.bytes.first().map(|byte| byte >> 4) {
                Some(4) => Ok((Self::Bare, Version::V4, frame.bytes)),
                Some(6) => Ok((Self::Bare, Version::V6, frame.bytes)),
                _ => Err(Malformed::Ip),
            },
        }
    }

    /// Appends the headers for an IP packet of `length` bytes, and returns the outermost protocol.
    pub(super) fn write(&self, version: Version, length: u16, out: &mut Vec<u8>) -> EtherType {
        let (ip, ppp) = match version {
            Version::V4 => (EtherType::IPV4, PPP_IPV4),
            Version::V6 => (EtherType::IPV6, PPP_IPV6),
        };
        let Self::Ethernet {
            endpoint,
            gateway,
            tags,
            pppoe_session,
        } = self
        else {
            return ip;
        };
        out.extend(endpoint);
        out.extend(gateway);
        for tag in tags.iter().flatten() {
            out.extend(tag.protocol.0.to_be_bytes());
            out.extend(tag.control.to_be_bytes());
        }
        let inner = pppoe_session.map_or(ip, |_| PPPOE_SESSION);
        out.extend(inner.0.to_be_bytes());
        if let Some(session) = pppoe_session {
            out.extend(PPPOE_DATA);
            out.extend(session.to_be_bytes());
            // The length includes PPP's two-byte protocol number.
            out.extend(length.saturating_add(2).to_be_bytes());
            out.extend(ppp.to_be_bytes());
        }
        tags[0].map_or(inner, |tag| tag.protocol)
    }
}

#[inline(always)]
fn parse_ethernet<'a>(frame: &Frame<'a>) -> Option<(Link, Version, &'a [u8])> {
    let (&destination, rest) = frame.bytes.split_first_chunk()?;
    let (&source, mut rest) = rest.split_first_chunk()?;
    let mut protocol = EtherType(take_u16(&mut rest)?);

    let mut tags = [frame.stripped_tag, None];
    while VlanTag::PROTOCOLS.contains(&protocol) {
        let control = take_u16(&mut rest)?;
        *tags.iter_mut().find(|tag| tag.is_none())? = Some(VlanTag { protocol, control });
        protocol = EtherType(take_u16(&mut rest)?);
    }

    let (version, pppoe_session) = match protocol {
        EtherType::IPV4 => (Version::V4, None),
        EtherType::IPV6 => (Version::V6, None),
        PPPOE_SESSION => parse_pppoe(&mut rest).map(|(version, id)| (version, Some(id)))?,
        _ => return None,
    };
    let link = Link::Ethernet {
        endpoint: source,
        gateway: destination,
        tags,
        pppoe_session,
    };
    Some((link, version, rest))
}

fn parse_pppoe(rest: &mut &[u8]) -> Option<(Version, u16)> {
    *rest = rest.strip_prefix(&PPPOE_DATA)?;
    let session = take_u16(rest)?;
    // The IP header's own length is checked against the frame instead.
    let _length = take_u16(rest)?;
    match take_u16(rest)? {
        PPP_IPV4 => Some((Version::V4, session)),
        PPP_IPV6 => Some((Version::V6, session)),
        _ => None,
    }
}

fn take_u16(bytes: &mut &[u8]) -> Option<u16> {
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u16::from_be_bytes(*field))
}
