//! From link-layer frames to UDP datagrams and back. No I/O.
//!
//! Checksums of captured frames are not checked: with offloads on, they are often not filled in.

mod fragments;
mod ip;
mod link;
#[cfg(test)]
mod tests;
mod types;

use std::net::SocketAddr;
use std::time::Instant;

use etherparse::{EtherType, PacketBuilder, UdpHeader, UdpHeaderSlice};

use crate::{Ecn, Transmit};
use fragments::Reassembler;
pub use link::{Framing, Link, PPP_IPV4, PPP_IPV6, PPPOE_HEADER_LEN, PPPOE_SESSION};
pub use types::{Frame, Malformed, Offload, VlanTag};

/// The datagrams of one frame.
#[derive(Debug)]
pub struct Packet<'a> {
    /// The link to the sender of the frame.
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
