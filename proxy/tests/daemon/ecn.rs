//! The ECN codepoints of the real proxy's repairs, as the endpoint's kernel reads them.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use sidekick_protocol::{Ecn, is_message};

use crate::client::{Client, Path};
use crate::network::{FAMILIES, Family, Network, isolated, send_burst};
use crate::process::Proxy;

/// Checks that each datagram arrives with the codepoint with which the peer sent it.
struct Marked {
    family: Family,
    endpoint: UdpSocket,
    peer: UdpSocket,
    /// For what the peer sends next.
    ecn: Cell<Ecn>,
    sent: RefCell<HashMap<Vec<u8>, Ecn>>,
}

impl Marked {
    fn new(network: &Network, family: Family) -> Self {
        let (endpoint, peer) = network.sockets(family);
        match family {
            Family::V4 => setsockopt(&endpoint, sockopt::IpRecvTos, &true).unwrap(),
            Family::V6 => setsockopt(&endpoint, sockopt::Ipv6RecvTClass, &true).unwrap(),
        }
        Self {
            family,
            endpoint,
            peer,
            ecn: Cell::default(),
            sent: RefCell::default(),
        }
    }
}

impl Path for Marked {
    fn peer(&self) -> SocketAddr {
        self.peer.local_addr().unwrap()
    }

    fn send(&self, burst: &[Vec<u8>], to: SocketAddr) {
        send_burst(&self.endpoint, burst, to);
    }

    fn send_from_peer(&self, burst: &[Vec<u8>]) {
        let (ecn, peer) = (self.ecn.get(), socket2::SockRef::from(&self.peer));
        match self.family {
            Family::V4 => peer.set_tos_v4(ecn.bits().into()).unwrap(),
            Family::V6 => peer.set_tclass_v6(ecn.bits().into()).unwrap(),
        }
        self.sent
            .borrow_mut()
            .extend(burst.iter().map(|datagram| (datagram.clone(), ecn)));
        send_burst(&self.peer, burst, self.endpoint.local_addr().unwrap());
    }

    fn receive(&self) -> Option<Vec<u8>> {
        let (mut buffer, mut control) = ([0; 2048], nix::cmsg_space!(i32));
        let (socket, slices) = (
            self.endpoint.as_raw_fd(),
            &mut [IoSliceMut::new(&mut buffer)],
        );
        let message =
            recvmsg::<()>(socket, slices, Some(&mut control), MsgFlags::MSG_DONTWAIT).ok()?;
        let bits = match message.cmsgs().unwrap().next() {
            Some(ControlMessageOwned::Ipv4Tos(bits)) => bits,
            Some(ControlMessageOwned::Ipv6TClass(bits)) => bits as u8,
            other => panic!("{other:?} is no traffic class"),
        };
        let length = message.bytes;
        let datagram = buffer[..length].to_vec();
        let expected = if is_message(&datagram) {
            Ecn::NotEct
        } else {
            self.sent.borrow()[&datagram]
        };
        assert_eq!(bits, expected.bits());
        Some(datagram)
    }
}

/// The kernel would drop a repair whose IPv4 checksum left out the codepoint.
#[test]
fn a_repair_has_its_datagrams_codepoint() {
    isolated(|| {
        let network = Network::new();
        let proxy = Proxy::start("-i lan");
        for family in FAMILIES {
            for ecn in (0..4).map(Ecn::from_bits) {
                let mut client = Client::connect(Marked::new(&network, family));
                client.path.ecn.set(ecn);
                client.download();
            }
        }
        assert!(proxy.stop().count("gateway/repairs") >= 16);
    });
}
