//! A UDP socket for other programs' payloads, of any size. It is light enough to have thousands.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use quinn_udp::{EcnCodepoint, RecvMeta, UdpSocketState};
use sidekick::{Codepoint, Route};

use super::socket::{self, SLOT, SLOTS};

pub struct Port {
    socket: UdpSocket,
    state: UdpSocketState,
    local: SocketAddr,
}

/// Room for one read, which any number of ports share.
pub struct Inbox(Box<[u8]>);

impl Port {
    /// Nothing that it sends is fragmented.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        Ok(Self {
            state: socket::configure(&socket)?,
            local: socket.local_addr()?,
            socket,
        })
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Reads once, and returns whether more may be waiting.
    pub fn receive(
        &self,
        inbox: &mut Inbox,
        mut take: impl FnMut(Route, Codepoint, &[u8]),
    ) -> io::Result<bool> {
        let mut metas = [RecvMeta::default(); SLOTS];
        let mut chunks = inbox.0.chunks_mut(SLOT);
        let mut slots: [_; SLOTS] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let filled = match self
            .state
            .recv((&self.socket).into(), &mut slots, &mut metas)
        {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            result => result?,
        };
        for (meta, slot) in metas[..filled].iter().zip(&slots) {
            let local = SocketAddr::new(meta.dst_ip.unwrap_or(self.local.ip()), self.local.port());
            let route = Route {
                local,
                peer: meta.addr,
            };
            let ecn = socket::codepoint(meta);
            match meta.len {
                0 => take(route, ecn, &[]),
                len => slot[..len]
                    .chunks(meta.stride.max(1))
                    .for_each(|payload| take(route, ecn, payload)),
            }
        }
        Ok(filled == SLOTS)
    }

    pub fn send(&self, route: Route, ecn: Codepoint, payload: &[u8]) -> io::Result<()> {
        let transmit = quinn_udp::Transmit {
            destination: route.peer,
            ecn: EcnCodepoint::from_bits(ecn.bits()),
            contents: payload,
            segment_size: None,
            src_ip: Some(route.local.ip()).filter(|&source| source != self.local.ip()),
        };
        self.state.try_send((&self.socket).into(), &transmit)
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Inbox {
    pub fn new() -> Self {
        Self(vec![0; SLOTS * SLOT].into())
    }
}
