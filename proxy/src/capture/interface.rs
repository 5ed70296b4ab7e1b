//! Finds an interface and its addresses by name, and notices when they may have changed.

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::{if_nameindex, if_nametoindex};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, SockaddrStorage,
};

/// How many interfaces an error message suggests; a container host can have thousands.
const SUGGESTIONS: usize = 12;

/// The kernel's number for an interface. A new interface under an old name has a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index(pub i32);

/// Becomes readable when any link or address changes.
pub struct Watcher(OwnedFd);

/// Looks up the interface that has `name` now.
pub fn index(name: &str) -> Result<Index> {
    let index = if_nametoindex(name)
        .map_err(|_| anyhow!("no interface named {name:?}; choose one of: {}", names()))?;
    Ok(Index(index.cast_signed()))
}

/// The interface's addresses, except link-local ones, which mean nothing without a scope.
pub fn addresses(name: &str) -> nix::Result<Vec<IpAddr>> {
    Ok(getifaddrs()?
        // An IPv4 address may carry a label such as `lan:1`.
        .filter(|entry| entry.interface_name.split(':').next() == Some(name))
        .filter_map(|entry| routable(&entry.address?))
        .collect())
}

impl Watcher {
    pub fn open() -> nix::Result<Self> {
        let socket = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkRoute,
        )?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let address = NetlinkAddr::new(0, groups.cast_unsigned());
        socket::bind(socket.as_raw_fd(), &address)?;
        Ok(Self(socket))
    }

    /// Discards the waiting notices. The caller reads the state afresh, so lost ones do no harm.
    pub fn clear(&self) {
        let receive = || socket::recv(self.0.as_raw_fd(), &mut [0], MsgFlags::empty());
        while matches!(receive(), Ok(_) | Err(Errno::ENOBUFS)) {}
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn routable(address: &SockaddrStorage) -> Option<IpAddr> {
    if let Some(v4) = address.as_sockaddr_in() {
        return (!v4.ip().is_link_local()).then(|| v4.ip().into());
    }
    let v6 = address.as_sockaddr_in6()?.ip();
    (!v6.is_unicast_link_local()).then(|| v6.into())
}

fn names() -> String {
    let Ok(interfaces) = if_nameindex() else {
        return "those that `ip link` lists".into();
    };
    let names = interfaces.iter().take(SUGGESTIONS);
    let names: Vec<_> = names.map(|each| each.name().to_string_lossy()).collect();
    names.join(", ")
}
