//! Opens the non-blocking UDP sockets of a stream, for unicast or multicast.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};

/// Holds the burst of a video key frame. The system may grant less.
const SOCKET_BUFFER: usize = 4 << 20;

/// For a sender to `to`, from the address `local` if given. Multicast crosses `hops` - 1 routers.
pub fn sender(to: SocketAddr, local: Option<IpAddr>, hops: u8) -> io::Result<UdpSocket> {
    let own = bind_own(to, local)?;
    let socket = SockRef::from(&own);
    match (to, local) {
        _ if !to.ip().is_multicast() => {}
        (SocketAddr::V4(_), local) => {
            socket.set_multicast_ttl_v4(hops.into())?;
            socket.set_multicast_if_v4(&ipv4_interface(local))?;
        }
        (SocketAddr::V6(group), _) => {
            socket.set_multicast_hops_v6(hops.into())?;
            socket.set_multicast_if_v6(group.scope_id())?;
        }
    }
    Ok(own)
}

/// For a receiver: the socket that sends, and for a multicast `address` one that has joined the group,
/// from `local` if given. The two are apart so that receivers on one host each get their own repairs.
pub fn receiver(
    address: SocketAddr,
    local: Option<IpAddr>,
) -> io::Result<(UdpSocket, Option<UdpSocket>)> {
    if !address.ip().is_multicast() {
        return Ok((configure(UdpSocket::bind(address)?)?, None));
    }
    let group = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    group.set_reuse_address(true)?;
    group.bind(&address.into())?;
    match address {
        SocketAddr::V4(v4) => group.join_multicast_v4(v4.ip(), &ipv4_interface(local))?,
        SocketAddr::V6(v6) => group.join_multicast_v6(v6.ip(), v6.scope_id())?,
    }
    Ok((bind_own(address, local)?, Some(configure(group.into())?)))
}

fn configure(socket: UdpSocket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
    SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER)?;
    Ok(socket)
}

/// A socket on any port, that is no more exposed than talking to `other` needs.
fn bind_own(other: SocketAddr, local: Option<IpAddr>) -> io::Result<UdpSocket> {
    let fitting = match other.ip() {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_loopback() => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    configure(UdpSocket::bind((local.unwrap_or(fitting), 0))?)
}

/// IPv4 names an interface by its address, and leaves the choice to the routes with none.
fn ipv4_interface(local: Option<IpAddr>) -> Ipv4Addr {
    match local {
        Some(IpAddr::V4(ip)) => ip,
        _ => Ipv4Addr::UNSPECIFIED,
    }
}
