//! An unconnected UDP socket that moves an endpoint's datagrams in batches.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use quinn_udp::{EcnCodepoint, RecvMeta, UdpSocketState};
use sidekick::{Codepoint, Endpoint, Route};

use super::Events;
use super::batch::Batch;

/// Socket buffers: some 30 ms at 2 Gbit/s, to ride out a slow disk or a lost time slice.
const SOCKET_BUFFER: usize = 8 << 20;

/// Reads in one system call.
pub(super) const SLOTS: usize = 16;

/// One read can be many datagrams joined by receive offload, up to UDP's limit.
pub(super) const SLOT: usize = 64 << 10;

/// Datagrams to take in before answering. More would make ACKs rare, and fewer would leave a
/// sender behind with the ACKs that it gets.
const RECEIVED_PER_TURN: usize = 256;

/// Batches to send before looking for ACKs again.
const BATCHES_PER_TURN: usize = 4;

/// How long to leave a full send buffer alone. It takes longer than this to drain.
const FULL_BUFFER_PAUSE: Duration = Duration::from_micros(500);

pub struct Socket {
    socket: UdpSocket,
    state: UdpSocketState,
    local: SocketAddr,
    role: Role,
    inbox: Box<[u8]>,
    outbox: Batch,
    fault: Option<io::Error>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// A client that has heard nothing yet, and so believes ICMP that nobody is there.
    Calling,
    Client,
    Server,
}

impl Socket {
    pub fn listen(address: SocketAddr, events: &Events) -> io::Result<Self> {
        Self::adopt(UdpSocket::bind(address)?, events)
    }

    /// A server's socket that is already bound.
    pub fn adopt(socket: UdpSocket, events: &Events) -> io::Result<Self> {
        Self::new(socket, Role::Server, events)
    }

    /// A socket from which to reach `peer`.
    pub fn call(peer: SocketAddr, events: &Events) -> io::Result<Self> {
        let socket = Self::new(UdpSocket::bind(unspecified(peer))?, Role::Calling, events)?;
        socket.hear_icmp(true);
        Ok(socket)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Takes an error that waiting will not cure. All others count as packet loss.
    pub fn take_fault(&mut self) -> Option<io::Error> {
        self.fault.take()
    }

    /// Receives, fires timers and sends, a bounded amount of each. Returns when to come back.
    pub fn turn(&mut self, endpoint: &mut impl Endpoint) -> Option<Instant> {
        let more_to_read = self.receive(endpoint);
        let now = Instant::now();
        if endpoint.poll_timeout().is_some_and(|due| due <= now) {
            endpoint.handle_timeout(now);
        }
        let resume = self.send(endpoint);
        if more_to_read {
            Some(now)
        } else {
            resume.or_else(|| endpoint.poll_timeout())
        }
    }

    /// Sends all that the endpoint has, unless the socket stays full until `limit`.
    pub fn flush(&mut self, endpoint: &mut impl Endpoint, limit: Duration) {
        let give_up = Instant::now() + limit;
        while let Some(resume) = self.send(endpoint).filter(|&resume| resume < give_up) {
            std::thread::sleep(resume.saturating_duration_since(Instant::now()));
        }
    }

    fn new(socket: UdpSocket, role: Role, events: &Events) -> io::Result<Self> {
        events.watch(&socket)?;
        Ok(Self {
            state: configure(&socket)?,
            local: socket.local_addr()?,
            socket,
            role,
            inbox: vec![0; SLOTS * SLOT].into(),
            outbox: Batch::new(),
            fault: None,
        })
    }

    /// Returns whether more may be waiting.
    fn receive(&mut self, endpoint: &mut impl Endpoint) -> bool {
        let mut received = 0;
        while received < RECEIVED_PER_TURN {
            let mut metas = [RecvMeta::default(); SLOTS];
            let filled = match self.read(&mut metas) {
                Ok(filled) => filled,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                Err(error) => {
                    self.note(error);
                    return true;
                }
            };
            if self.role == Role::Calling {
                self.role = Role::Client;
                self.hear_icmp(false);
            }
            let now = Instant::now();
            for (index, meta) in metas[..filled].iter().enumerate() {
                let (route, ecn) = (self.route(meta), codepoint(meta));
                for payload in self.inbox[index * SLOT..][..meta.len].chunks_mut(meta.stride.max(1))
                {
                    endpoint.handle_marked_datagram(now, route, ecn, payload);
                }
                received += meta.len.div_ceil(meta.stride.max(1)).max(1);
            }
            if filled < SLOTS {
                return false;
            }
        }
        true
    }

    fn read(&mut self, metas: &mut [RecvMeta; SLOTS]) -> io::Result<usize> {
        let mut chunks = self.inbox.chunks_mut(SLOT);
        let mut slots: [_; SLOTS] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        self.state.recv((&self.socket).into(), &mut slots, metas)
    }

    /// A server that listens on every address must answer from the one that was called.
    fn route(&self, meta: &RecvMeta) -> Route {
        let mut local = self.local;
        if let (Role::Server, Some(called)) = (self.role, meta.dst_ip) {
            local.set_ip(called);
        }
        Route {
            local,
            peer: meta.addr,
        }
    }

    /// Returns when to go on, if it had to stop before the endpoint was done.
    fn send(&mut self, endpoint: &mut impl Endpoint) -> Option<Instant> {
        let mut batches = 0;
        let mut more = true;
        loop {
            if !self.write() {
                return Some(Instant::now() + FULL_BUFFER_PAUSE);
            }
            if !more {
                return None;
            }
            let now = Instant::now();
            if batches == BATCHES_PER_TURN {
                return Some(now);
            }
            batches += 1;
            more = self.outbox.fill(|buffer| {
                endpoint
                    .poll_transmit(now, buffer)
                    .map(|sent| (sent.route, sent.ecn, sent.len))
            });
        }
    }

    /// Empties the outbox. Returns `false` if the socket filled up first.
    fn write(&mut self) -> bool {
        loop {
            let max_segments = self.state.max_gso_segments();
            let Some(run) = self.outbox.front(max_segments) else {
                return true;
            };
            let len = run.bytes.len();
            let transmit = quinn_udp::Transmit {
                destination: run.route.peer,
                ecn: EcnCodepoint::from_bits(run.ecn.bits()),
                contents: run.bytes,
                segment_size: Some(run.segment),
                src_ip: Some(run.route.local.ip()).filter(|&source| source != self.local.ip()),
            };
            match self.state.try_send((&self.socket).into(), &transmit) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                // The device turned segmentation offload down, so send the run again singly.
                Err(_) if self.state.max_gso_segments() < max_segments => continue,
                Err(error) => self.note(error),
            }
            self.outbox.consume(len);
        }
    }

    fn note(&mut self, error: io::Error) {
        use ErrorKind::*;
        log::debug!("socket {}: {error}", self.local);
        let unreachable = matches!(
            error.kind(),
            ConnectionRefused
                | HostUnreachable
                | NetworkUnreachable
                | AddrNotAvailable
                | PermissionDenied
                | InvalidInput
        );
        if (unreachable && self.role == Role::Calling) || quinn_udp::is_msg_size_err(&error) {
            self.fault = Some(error);
        }
    }

    fn hear_icmp(&self, hear: bool) {
        // Without it, an absent server shows as a timeout.
        let _ = match self.local {
            SocketAddr::V4(_) => setsockopt(&self.socket, sockopt::Ipv4RecvErr, &hear),
            SocketAddr::V6(_) => setsockopt(&self.socket, sockopt::Ipv6RecvErr, &hear),
        };
    }
}

/// Any local address from which to reach `peer`.
pub fn unspecified(peer: SocketAddr) -> SocketAddr {
    let any = match peer {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    SocketAddr::new(any, 0)
}

/// Receive offload joins only datagrams that have the same codepoint.
pub(super) fn codepoint(meta: &RecvMeta) -> Codepoint {
    Codepoint::from_bits(meta.ecn.map_or(0, |ecn| ecn as u8))
}

pub(super) fn configure(socket: &UdpSocket) -> io::Result<UdpSocketState> {
    enlarge_buffers(socket)?;
    let state = UdpSocketState::new(socket.into())?;
    // quinn-udp asks for timestamps, which we do not read. With them the control messages of an
    // offloaded batch overflow its buffer, and the ECN codepoint, which comes last, is cut off.
    setsockopt(socket, sockopt::ReceiveTimestampns, &false)?;
    Ok(state)
}

fn enlarge_buffers(socket: &UdpSocket) -> io::Result<()> {
    // Only a privileged process may pass the system's cap. Others get as much as it allows.
    setsockopt(socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &SOCKET_BUFFER))?;
    setsockopt(socket, sockopt::SndBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(socket, sockopt::SndBuf, &SOCKET_BUFFER))?;
    Ok(())
}
