//! An unconnected UDP socket that moves an endpoint's datagrams in batches.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::icmp::{Cause, Reachability};
use super::{Endpoint, EventLoop, ReceiveBuffer, Received, Route, Udp, unspecified};

/// Datagrams to read before sending. More would make ACKs rare, and fewer would leave a sender
/// behind with the ACKs that it gets.
const MAX_RECEIVED_PER_STEP: usize = 256;

/// Batches to send before reading ACKs again.
const MAX_BATCHES_PER_STEP: usize = 4;

/// How long to wait when the send buffer is full. It takes longer than this to drain.
const FULL_BUFFER_PAUSE: Duration = Duration::from_micros(500);

/// How long the last datagrams, such as CONNECTION_CLOSE, may wait for space in the send buffer.
const CLIENT_FLUSH_TIMEOUT: Duration = Duration::from_millis(100);
const SERVER_FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Connects an [`Endpoint`] to the network.
pub struct Socket {
    udp: Udp,
    kind: Kind,
    incoming: ReceiveBuffer,
    outgoing: Batch,
    error: Option<io::Error>,
}

enum Kind {
    Client(Reachability),
    /// Answers from the address that each datagram was sent to.
    Server,
    /// Sends without offload, may fragment, and reports every error.
    Fragmenting,
}

impl Socket {
    /// A server's socket.
    pub fn new(socket: UdpSocket, event_loop: &EventLoop) -> io::Result<Self> {
        event_loop.register(&socket)?;
        Ok(Self {
            udp: Udp::new(socket)?,
            kind: Kind::Server,
            incoming: ReceiveBuffer::new(),
            outgoing: Batch::new(),
            error: None,
        })
    }

    /// A client's socket on a free port, and its route to `peer`.
    pub fn client(peer: SocketAddr, event_loop: &EventLoop) -> io::Result<(Self, Route)> {
        let mut socket = Self::new(UdpSocket::bind(unspecified(peer))?, event_loop)?;
        socket.kind = Kind::Client(Reachability::new(&socket.udp, peer));
        let local = socket.local_addr();
        Ok((socket, Route { local, peer }))
    }

    /// For a protocol that, unlike QUIC, cannot fit its datagrams to the path MTU.
    pub(crate) fn fragmenting(socket: UdpSocket, event_loop: &EventLoop) -> io::Result<Self> {
        let mut socket = Self::new(socket, event_loop)?;
        socket.kind = Kind::Fragmenting;
        socket.udp.allow_fragmentation()?;
        Ok(socket)
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.udp.local
    }

    /// Takes an error that retransmission will not cure. All others count as packet loss.
    pub fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    /// Receives, fires timers and sends, a bounded amount of each. Returns when to call it again.
    pub fn drive(&mut self, endpoint: &mut impl Endpoint) -> Option<Instant> {
        let more_to_read = self.receive(endpoint);
        let now = Instant::now();
        if endpoint.poll_timeout().is_some_and(|due| due <= now) {
            endpoint.handle_timeout(now);
        }
        let resume = self.send(endpoint);
        if more_to_read {
            return Some(now);
        }
        resume.or_else(|| endpoint.poll_timeout())
    }

    /// Sends all that a closed endpoint has left. It blocks briefly if the send buffer is full.
    pub fn flush(&mut self, endpoint: &mut impl Endpoint) {
        let timeout = match self.kind {
            Kind::Server => SERVER_FLUSH_TIMEOUT,
            _ => CLIENT_FLUSH_TIMEOUT,
        };
        let deadline = Instant::now() + timeout;
        while let Some(resume) = self.send(endpoint).filter(|&resume| resume < deadline) {
            std::thread::sleep(resume.saturating_duration_since(Instant::now()));
        }
    }

    /// Returns whether more may be waiting.
    pub(crate) fn receive(&mut self, endpoint: &mut impl Endpoint) -> bool {
        let (mut received, mut more) = (0, true);
        while more && received < MAX_RECEIVED_PER_STEP {
            let handle = |now, mut datagram: Received| {
                if !matches!(self.kind, Kind::Server) {
                    datagram.route.local = self.udp.local;
                }
                if let Kind::Client(reachability) = &mut self.kind {
                    reachability.on_datagram(&datagram);
                }
                endpoint.handle_received(now, datagram);
                received += 1;
            };
            match self.udp.receive(&mut self.incoming, handle) {
                Ok(full) => more = full,
                // The report of an ICMP message comes ahead of any datagrams, so read again.
                Err(error) => {
                    self.on_error(error, 0);
                    return true;
                }
            }
        }
        more
    }

    /// Returns when to go on, if it had to stop before the endpoint was done.
    fn send(&mut self, endpoint: &mut impl Endpoint) -> Option<Instant> {
        let (mut batches, mut more) = (0, true);
        while self.write_batch() {
            if !more {
                return None;
            }
            let now = Instant::now();
            if batches == MAX_BATCHES_PER_STEP {
                return Some(now);
            }
            batches += 1;
            let write = |buffer: &mut [u8]| endpoint.poll_transmit(now, buffer);
            more = self.outgoing.fill(write);
        }
        Some(Instant::now() + FULL_BUFFER_PAUSE)
    }

    /// Returns `false` if the send buffer filled up before the batch was empty.
    fn write_batch(&mut self) -> bool {
        let (mut has_lost_offload, mut is_repeat) = (false, false);
        loop {
            let offloaded = self.udp.max_segments();
            let max_segments = match self.kind {
                Kind::Fragmenting => 1,
                _ => offloaded,
            };
            let Some((first, bytes)) = self.outgoing.front(max_segments) else {
                return true;
            };
            let mut len = bytes.len();
            match self
                .udp
                .send(first.route, first.ecn, bytes, Some(first.len))
            {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                // The device refused segmentation offload, so send these datagrams again singly.
                Err(_) if self.udp.max_segments() < offloaded => {
                    has_lost_offload = true;
                    continue;
                }
                Err(error) => {
                    let is_too_large = quinn_udp::is_msg_size_err(&error);
                    if self.on_error(error, first.len) == Cause::EarlierDatagram && !is_repeat {
                        is_repeat = true;
                        continue;
                    }
                    if is_too_large {
                        // A shorter datagram at the end of the run may still fit.
                        len -= len % first.len;
                        if has_lost_offload {
                            self.udp.restore_offload();
                        }
                    }
                }
            }
            (has_lost_offload, is_repeat) = (false, false);
            self.outgoing.consume(len);
        }
    }

    /// `len` is that of the datagram that was being sent, if any.
    fn on_error(&mut self, error: io::Error, len: usize) -> Cause {
        log::debug!("socket {}: {error}", self.udp.local);
        let (cause, last) = match &mut self.kind {
            Kind::Client(reachability) => reachability.on_error(&self.udp, error, len),
            Kind::Fragmenting => (Cause::ThisCall, Some(error)),
            Kind::Server => (Cause::ThisCall, None),
        };
        self.error = last.or(self.error.take());
        cause
    }
}
