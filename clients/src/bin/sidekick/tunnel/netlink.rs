//! Sets one device's addresses, MTU and routes through the kernel's routing socket.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::IpAddr;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::sys::socket::{self, SockFlag, SockProtocol, SockType};
use sidekick::tunnel::IpNet;

/// More than the kernel puts in one answer.
const BUFFER_SIZE: usize = 64 << 10;
const ALIGNMENT: usize = 4;

/// The best metric of an IPv6 route. Zero, which is IPv4's, would stand for 1,024.
const BEST_METRIC_V6: u32 = 1;

pub struct Netlink {
    socket: File,
    device: u32,
}

impl Netlink {
    /// For the device with this index.
    pub fn open(device: u32) -> io::Result<Self> {
        let (family, flags) = (socket::AddressFamily::Netlink, SockFlag::SOCK_CLOEXEC);
        let socket =
            socket::socket(family, SockType::Raw, flags, SockProtocol::NetlinkRoute)?.into();
        Ok(Self { socket, device })
    }

    pub fn set_mtu(&mut self, mtu: u32) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = self.device;
        link.attributes.push(LinkAttribute::Mtu(mtu));
        self.change(Message::SetLink(link), 0)
    }

    pub fn add_address(&mut self, address: IpNet) -> io::Result<()> {
        self.change(Message::NewAddress(self.address(address)), NLM_F_CREATE)
    }

    pub fn remove_address(&mut self, address: IpNet) -> io::Result<()> {
        self.change(Message::DelAddress(self.address(address)), 0)
    }

    /// It goes before any route to the same prefix, and leaves that in place.
    pub fn add_route(&mut self, prefix: IpNet) -> io::Result<()> {
        let mut route = RouteMessage::default();
        route.header.address_family = family(prefix);
        route.header.destination_prefix_length = prefix.prefix_len();
        route.header.table = RouteHeader::RT_TABLE_MAIN;
        route.header.protocol = RouteProtocol::Static;
        route.header.scope = RouteScope::Link;
        route.header.kind = RouteType::Unicast;
        route
            .attributes
            .push(RouteAttribute::Destination(prefix.network().into()));
        route.attributes.push(RouteAttribute::Oif(self.device));
        if prefix.addr().is_ipv6() {
            route
                .attributes
                .push(RouteAttribute::Priority(BEST_METRIC_V6));
        }
        self.change(Message::NewRoute(route), NLM_F_CREATE)
    }

    /// The prefixes that the main table routes to other devices, default routes apart.
    pub fn other_routes(&mut self) -> io::Result<Vec<IpNet>> {
        let answers = self.ask(Message::GetRoute(RouteMessage::default()), NLM_F_DUMP)?;
        let prefix = |message| {
            let Message::NewRoute(RouteMessage {
                header, attributes, ..
            }) = message
            else {
                return None;
            };
            let is_ours = attributes.contains(&RouteAttribute::Oif(self.device));
            if is_ours || header.table != RouteHeader::RT_TABLE_MAIN {
                return None;
            }
            let address = attributes.iter().find_map(|attribute| match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(v4)) => Some(IpAddr::V4(*v4)),
                RouteAttribute::Destination(RouteAddress::Inet6(v6)) => Some(IpAddr::V6(*v6)),
                _ => None,
            });
            IpNet::new(address?, header.destination_prefix_length).ok()
        };
        Ok(answers.into_iter().filter_map(prefix).collect())
    }

    fn address(&self, address: IpNet) -> AddressMessage {
        let mut message = AddressMessage::default();
        message.header.family = family(address);
        message.header.prefix_len = address.prefix_len();
        // The pool has made sure that it is unique, and the check would hold it back for a second.
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.device;
        message
            .attributes
            .push(AddressAttribute::Local(address.addr()));
        message
    }

    /// To add what is already there is no error.
    fn change(&mut self, message: Message, flags: u16) -> io::Result<()> {
        match self.ask(message, flags | NLM_F_ACK) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    }

    fn ask(&mut self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let (mut buffer, mut answers) = (vec![0; BUFFER_SIZE], Vec::new());
        request.serialize(&mut buffer[..request.buffer_len()]);
        self.socket.write_all(&buffer[..request.buffer_len()])?;
        loop {
            let len = self.socket.read(&mut buffer)?;
            let mut rest = &buffer[..len];
            while let Some(&len) = rest.first_chunk() {
                // A route of a kind that the crate does not know is passed over.
                match NetlinkMessage::deserialize(rest).map(|answer| answer.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => answers.push(answer),
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(answers),
                    _ => {}
                }
                let len = (u32::from_ne_bytes(len) as usize)
                    .max(1)
                    .next_multiple_of(ALIGNMENT);
                rest = rest.get(len..).unwrap_or_default();
            }
        }
    }
}

fn family(prefix: IpNet) -> AddressFamily {
    match prefix {
        IpNet::V4(_) => AddressFamily::Inet,
        IpNet::V6(_) => AddressFamily::Inet6,
    }
}
