//! What the kernel writes in a ring slot: a header, an address, an offload header and the frame.

use std::mem::offset_of;
use std::num::NonZeroUsize;
use std::time::Duration;

use etherparse::EtherType;
use libc::{sockaddr_ll, tpacket2_hdr};

use super::clock::Timestamp;
use crate::frame::{Frame, Offload, VlanTag};

/// Room for everything that comes before the frame, which takes at most 96 bytes.
pub const HEADROOM: usize = 128;

const PACKET_TYPE_OFFSET: usize = size_of::<tpacket2_hdr>()
    .next_multiple_of(libc::TPACKET_ALIGNMENT)
    + offset_of!(sockaddr_ll, sll_pkttype);

// From `struct virtio_net_hdr`, in the kernel's linux/virtio_net.h.
const OFFLOAD_HEADER_LEN: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_UDP_L4: u8 = 5;

/// A filled slot.
pub struct Slot<'a> {
    pub header: &'a tpacket2_hdr,
    /// The whole slot, header included.
    pub bytes: &'a [u8],
}

pub struct Captured<'a> {
    pub time: Timestamp,
    pub direction: Direction,
    /// `None` if the frame did not fit its slot.
    pub frame: Option<Frame<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// It arrived on the interface.
    FromEndpoint,
    /// It left by the interface.
    ToEndpoint,
}

impl<'a> Slot<'a> {
    pub fn time(&self) -> Timestamp {
        Timestamp(Duration::new(
            self.header.tp_sec.into(),
            self.header.tp_nsec,
        ))
    }

    /// Reads the bytes that a parser will. Another core wrote them, and in a tight loop over many
    /// slots the processor waits for them all at once.
    #[inline]
    pub fn touch(&self) {
        let start = usize::from(self.header.tp_mac);
        let last = (start + self.header.tp_snaplen as usize).saturating_sub(1);
        std::hint::black_box([start, last].map(|at| self.bytes.get(at).copied()));
    }

    /// `offload_header` says whether the socket has PACKET_VNET_HDR set.
    #[inline]
    pub fn read(&self, offload_header: bool) -> Captured<'a> {
        let direction = match self.bytes.get(PACKET_TYPE_OFFSET) {
            Some(&libc::PACKET_OUTGOING) => Direction::ToEndpoint,
            _ => Direction::FromEndpoint,
        };
        Captured {
            time: self.time(),
            direction,
            frame: self.frame(offload_header),
        }
    }

    #[inline]
    fn frame(&self, offload_header: bool) -> Option<Frame<'a>> {
        let header = self.header;
        if header.tp_snaplen < header.tp_len {
            return None;
        }
        let (before, from_frame) = self.bytes.split_at_checked(header.tp_mac.into())?;
        let tagged = header.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
        Some(Frame {
            bytes: from_frame.get(..header.tp_snaplen as usize)?,
            stripped_tag: tagged.then_some(VlanTag {
                protocol: EtherType(header.tp_vlan_tpid),
                control: header.tp_vlan_tci,
            }),
            offload: if offload_header {
                offload(before.last_chunk()?)
            } else {
                Offload::None
            },
        })
    }
}

fn offload(header: &[u8; OFFLOAD_HEADER_LEN]) -> Offload {
    let field = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
    let (flags, kind, segment_size, checksum_start) = (header[0], header[1], field(4), field(6));
    match (kind, NonZeroUsize::new(segment_size)) {
        (GSO_NONE, _) => Offload::None,
        (GSO_UDP_L4, Some(size)) => Offload::Udp {
            size,
            header_offset: (flags & NEEDS_CHECKSUM != 0).then_some(checksum_start),
        },
        _ => Offload::Other,
    }
}
