//! A captured frame, and the reasons for which one is dropped.

use std::num::NonZeroUsize;

use etherparse::EtherType;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanTag {
    pub protocol: EtherType,
    /// Priority and VLAN number.
    pub control: u16,
}

impl VlanTag {
    pub const LEN: usize = 4;
    /// A provider's tag and a customer's (IEEE 802.1ad).
    pub const MAX_DEPTH: usize = 2;
    pub const PROTOCOLS: [EtherType; 3] = [
        EtherType::VLAN_TAGGED_FRAME,
        EtherType::PROVIDER_BRIDGING,
        EtherType::VLAN_DOUBLE_TAGGED_FRAME,
    ];
}
