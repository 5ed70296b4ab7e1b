//! From link-layer frames to UDP datagrams and back. No I/O.
//!
//! Checksums of captured frames are not checked: with offloads on, they are often not filled in.

mod fragments;
mod ip;
mod link;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Instant;

use etherparse::{EtherType, PacketBuilder, UdpHeader, UdpHeaderSlice};
use sidekick_proxy::{Ecn, Transmit};

use fragments::Reassembler;
pub use link::{Framing, Link, PPP_IPV4, PPP_IPV6, PPPOE_HEADER_LEN, PPPOE_SESSION, VlanTag};

/// A frame, with what the kernel keeps beside its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    /// The outer VLAN tag, if the kernel or the card took it out of the bytes.
    pub stripped_tag: Option<VlanTag>,
    pub offload: Offload,
}

/// Whether a frame stands for several packets on the wire (GSO or GRO).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offload {
    None,
    /// UDP datagrams of `size` bytes, the last perhaps shorter.
    Udp {
        size: NonZeroUsize,
        /// Where their UDP header starts in the frame, if the kernel says.
        header_offset: Option<usize>,
    },
    /// Segments of something else, such as TCP inside a UDP tunnel.
    Other,
}

/// Why a frame was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// A short or unknown Ethernet, VLAN or PPPoE header, or more than two tags.
    Link,
    /// A bad IP header, option or extension header, or a length beyond the frame.
    Ip,
    /// A fragment that does not fit with the others of its datagram.
    Fragment,
    /// Another protocol, behind IPv6 extension headers.
    NotUdp,
    /// A short UDP header, or a length that its packet cannot hold.
    Udp,
    /// A GSO or GRO frame whose segments lie inside a tunnel.
    Offload,
}

/// The datagrams of one frame.
#[derive(Debug)]
pub struct Packet<'a> {
    /// The way back to the sender of the frame.
    pub link: Link,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub ecn: Ecn,
    payload: &'a [u8],
    segment_size: usize,
}

/// Parses the frames of one interface.
pub struct Parser {
    framing: Framing,
    fragments: Reassembler,
}

/// Why no frame can carry a datagram.
#[derive(Debug, PartialEq, Eq)]
pub enum Unsendable {
    TooLarge,
    MixedFamilies,
}

/// Appends the frame for `transmit` to `out`, and returns its outermost protocol.
pub fn build(
    transmit: &Transmit<'_, Link>,
    ecn: Ecn,
    out: &mut Vec<u8>,
) -> Result<EtherType, Unsendable> {
    let (version, headers) = ip::headers(transmit.source.ip(), transmit.destination.ip(), ecn)
        .ok_or(Unsendable::MixedFamilies)?;
    let builder =
        PacketBuilder::ip(headers).udp(transmit.source.port(), transmit.destination.port());
    let length = u16::try_from(builder.size(transmit.payload.len()));
    let length = length.map_err(|_| Unsendable::TooLarge)?;
    let protocol = transmit.link.write(version, length, out);
    builder
        .write(out, transmit.payload)
        .expect("a packet of under 64 kB fits its length fields, and a Vec takes any write");
    Ok(protocol)
}

impl Parser {
    pub fn new(framing: Framing) -> Self {
        let fragments = Reassembler::default();
        Self { framing, fragments }
    }

    /// The source and destination of a frame that holds whole datagrams.
    #[inline]
    pub fn addresses(&self, frame: &Frame<'_>) -> Option<(SocketAddr, SocketAddr)> {
        let (_, version, network) = Link::parse(self.framing, frame).ok()?;
        let packet = ip::Packet::parse(version, network).ok()?;
        let header = UdpHeaderSlice::from_slice(packet.payload).ok()?;
        packet.fragment.is_none().then(|| {
            (
                SocketAddr::new(packet.source, header.source_port()),
                SocketAddr::new(packet.destination, header.destination_port()),
            )
        })
    }

    /// Returns `None` for a fragment whose datagram is not yet complete.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        now: Instant,
        frame: &Frame<'a>,
    ) -> Result<Option<Packet<'a>>, Malformed> {
        let (link, version, network) = Link::parse(self.framing, frame)?;
        let packet = ip::Packet::parse(version, network)?;
        let (udp, ecn) = match packet.fragment {
            None => (packet.payload, packet.ecn),
            Some(fragment) => match self.fragments.add(now, &packet, fragment)? {
                Some((whole, ecn)) => (ip::skip_to_udp(packet.protocol, whole)?, ecn),
                None => return Ok(None),
            },
        };
        let header = UdpHeaderSlice::from_slice(udp).map_err(|_| Malformed::Udp)?;
        let body_offset = frame.bytes.len() - network.len() + packet.header_len + UdpHeader::LEN;
        let (end, segment_size) = match frame.offload {
            Offload::None => (usize::from(header.length()), usize::MAX),
            Offload::Udp {
                size,
                header_offset,
            } if header_offset.is_none_or(|offset| offset < body_offset) => {
                // Only the IP length is sure to cover all the segments.
                (udp.len(), size.get())
            }
            Offload::Udp { .. } | Offload::Other => return Err(Malformed::Offload),
        };
        Ok(Some(Packet {
            link,
            source: SocketAddr::new(packet.source, header.source_port()),
            destination: SocketAddr::new(packet.destination, header.destination_port()),
            ecn,
            payload: udp.get(UdpHeader::LEN..end).ok_or(Malformed::Udp)?,
            segment_size,
        }))
    }
}

impl<'a> Packet<'a> {
    /// Whether the frame held more than one datagram.
    pub fn is_split(&self) -> bool {
        self.payload.len() > self.segment_size
    }

    /// The payload of each datagram, in order. An empty datagram still counts as one.
    pub fn payloads(&self) -> impl Iterator<Item = &'a [u8]> {
        let empty = self.payload.is_empty().then_some(self.payload);
        self.payload.chunks(self.segment_size).chain(empty)
    }
}
