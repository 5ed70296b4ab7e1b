//! The system calls on a UDP socket: batched reads, segmentation offload and ECN.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use quinn_udp::{EcnCodepoint, RecvMeta, UdpSocketState};
use rustix::net::sockopt::{self as mtu, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};
use sidekick_congestion::ecn::Codepoint;

use super::{Received, Route};

/// About 30 ms at 2 Gbit/s, which outlasts a slow disk write or a lost time slice.
const SOCKET_BUFFER: usize = 8 << 20;

/// Messages read in one system call.
const SLOTS: usize = 16;

/// Receive offload (GRO) joins datagrams into one message of up to this size.
const SLOT_SIZE: usize = 64 << 10;

/// A non-blocking socket that sets Don't Fragment. It has no buffers, so thousands are cheap.
pub(crate) struct Udp {
    pub socket: UdpSocket,
    pub local: SocketAddr,
    state: UdpSocketState,
}

/// The memory for one read, which any number of sockets can share.
pub(crate) struct ReceiveBuffer(Box<[u8]>);

impl ReceiveBuffer {
    pub fn new() -> Self {
        Self(vec![0; SLOTS * SLOT_SIZE].into())
    }
}

impl Udp {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        size_buffers(&socket)?;
        let state = set_options(&socket)?;
        Ok(Self {
            local: socket.local_addr()?,
            socket,
            state,
        })
    }

    /// Reads once, passes on each datagram with the time of the read, and returns whether more may
    /// be waiting. The route's local address is the one that the datagram was sent to.
    pub fn receive(
        &self,
        buffer: &mut ReceiveBuffer,
        mut handle: impl FnMut(Instant, Received),
    ) -> io::Result<bool> {
        let mut metas = [RecvMeta::default(); SLOTS];
        let mut chunks = buffer.0.chunks_mut(SLOT_SIZE);
        let mut slots: [_; SLOTS] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let socket = (&self.socket).into();
        let filled = match self.state.recv(socket, &mut slots, &mut metas) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            result => result?,
        };
        let now = Instant::now();
        for (meta, slot) in metas[..filled].iter().zip(&mut slots) {
            let (mut local, peer) = (self.local, meta.addr);
            local.set_ip(meta.dst_ip.unwrap_or(local.ip()));
            // Receive offload joins only datagrams that have the same codepoint.
            let ecn = Codepoint::from_bits(meta.ecn.map_or(0, |ecn| ecn as u8));
            let route = Route { local, peer };
            if meta.len == 0 {
                handle(now, Received::new(route, ecn, &mut []));
            }
            for bytes in slot[..meta.len].chunks_mut(meta.stride.max(1)) {
                handle(now, Received::new(route, ecn, bytes));
            }
        }
        Ok(filled == SLOTS)
    }

    /// Sends `bytes` as one datagram, or by segmentation offload (GSO) as several of `segment_size`.
    pub fn send(
        &self,
        route: Route,
        ecn: Codepoint,
        bytes: &[u8],
        segment_size: Option<usize>,
    ) -> io::Result<()> {
        let source = route.local.ip();
        let transmit = quinn_udp::Transmit {
            destination: route.peer,
            ecn: EcnCodepoint::from_bits(ecn.bits()),
            contents: bytes,
            segment_size,
            src_ip: (source != self.local.ip() && !source.is_unspecified()).then_some(source),
        };
        self.state.try_send((&self.socket).into(), &transmit)
    }

    /// It falls to 1 when a device refuses segmentation offload.
    pub(super) fn max_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    /// Older kernels refuse a run that exceeds the MTU with the same error as a device without
    /// offload, and quinn-udp then gives up both offload and ECN.
    pub(super) fn restore_offload(&mut self) {
        match set_options(&self.socket) {
            Ok(state) => self.state = state,
            Err(error) => log::debug!("socket {}: cannot restore offload: {error}", self.local),
        }
    }

    /// Has a datagram that exceeds the path MTU fragmented. Under IPv4 any router may do that, so
    /// that it works where ICMP is filtered.
    pub(super) fn allow_fragmentation(&self) -> io::Result<()> {
        mtu::set_ip_mtu_discover(&self.socket, Ipv4PathMtuDiscovery::DONT)?;
        if self.local.is_ipv6() {
            mtu::set_ipv6_mtu_discover(&self.socket, Ipv6PathMtuDiscovery::WANT)?;
            setsockopt(&self.socket, sockopt::Ipv6DontFrag, &false)?;
        }
        Ok(())
    }
}

/// Only a privileged process may exceed the system's cap. Others get as much as it allows, and a
/// socket that was sized before privilege was dropped stays as it is.
pub(super) fn size_buffers(socket: &UdpSocket) -> io::Result<()> {
    if getsockopt(socket, sockopt::RcvBuf)? < SOCKET_BUFFER {
        setsockopt(socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
            .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &SOCKET_BUFFER))?;
    }
    if getsockopt(socket, sockopt::SndBuf)? < SOCKET_BUFFER {
        setsockopt(socket, sockopt::SndBufForce, &SOCKET_BUFFER)
            .or_else(|_| setsockopt(socket, sockopt::SndBuf, &SOCKET_BUFFER))?;
    }
    Ok(())
}

fn set_options(socket: &UdpSocket) -> io::Result<UdpSocketState> {
    let state = UdpSocketState::new(socket.into())?;
    // quinn-udp asks for timestamps, which we do not read. With them the control messages of an
    // offloaded batch overflow its buffer, and the ECN codepoint, which comes last, is cut off.
    setsockopt(socket, sockopt::ReceiveTimestampns, &false)?;
    Ok(state)
}

/// The wildcard address of `peer`'s family.
pub(crate) fn unspecified(peer: SocketAddr) -> SocketAddr {
    match peer {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}
