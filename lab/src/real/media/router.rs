//! Stands in for the gateway's multicast routing, which the kernel does only under a daemon.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, MsgFlags};

use crate::Error;
use crate::real::emulator::open_interface;
use crate::real::namespace::Namespace;
use crate::real::packet::Packet;
use crate::real::topology::{LAN, WAN};

/// Copies one group's frames from the far link to the near one.
pub(super) struct Router {
    group: IpAddr,
    wan: OwnedFd,
    lan: OwnedFd,
}

impl Router {
    pub(super) fn open(gateway: &Namespace, group: IpAddr) -> Result<Self, Error> {
        let open = |name| open_interface(name).map_err(Error::during("open a packet socket"));
        gateway.enter(|| {
            Ok(Self {
                group,
                wan: open(WAN)?,
                lan: open(LAN)?,
            })
        })
    }

    /// Runs until the process ends, or an interface fails.
    pub(super) fn run(self) -> nix::Result<()> {
        let mut buffer = [0; 2048];
        loop {
            let len = socket::recv(self.wan.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
            if Packet::parse(&buffer[..len]).is_some_and(|packet| packet.ends[1] == self.group) {
                socket::send(self.lan.as_raw_fd(), &buffer[..len], MsgFlags::empty())?;
            }
        }
    }
}
