//! Released items that the driver in the `sidekick` crate has replaced. Nothing here uses them.
#![allow(deprecated, reason = "the deprecated items refer to each other")]

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Instant;

use crate::wire::MAX_DATAGRAM;
use crate::{Receiver, Sender, sockets};

/// Datagrams read from one socket before timers are checked.
const RECEIVED_PER_TURN: usize = 64;

/// One end of a stream.
#[deprecated(note = "use the methods of the same names, or `sidekick::Endpoint`")]
pub trait Peer {
    /// Takes a datagram from the network, and decrypts it in place.
    fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &mut [u8]);

    /// When to call [`handle_timeout`](Self::handle_timeout), then
    /// [`poll_transmit`](Self::poll_transmit). It may be in the past.
    fn poll_timeout(&self) -> Option<Instant>;

    /// Does what is due by `now`.
    fn handle_timeout(&mut self, now: Instant);

    /// Replaces `out` with the next datagram to send, and returns where it goes.
    fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<SocketAddr>;
}

macro_rules! impl_peer {
    ($end:ty) => {
        impl Peer for $end {
            fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &mut [u8]) {
                self.handle_datagram(now, from, datagram);
            }
            fn poll_timeout(&self) -> Option<Instant> {
                self.poll_timeout()
            }
            fn handle_timeout(&mut self, now: Instant) {
                self.handle_timeout(now);
            }
            fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<SocketAddr> {
                self.poll_transmit(now, out)
            }
        }
    };
}
impl_peer!(Sender);
impl_peer!(Receiver);

/// Non-blocking UDP sockets that move a [`Peer`]'s datagrams.
#[deprecated(note = "use `sidekick::media`")]
#[derive(Debug)]
pub struct Port {
    own: UdpSocket,
    group: Option<UdpSocket>,
    send_error: Option<io::Error>,
}

impl Port {
    /// See [`sockets::sender`].
    pub fn to(to: SocketAddr, local: Option<IpAddr>, hops: u8) -> io::Result<Self> {
        sockets::sender(to, local, hops).map(|own| Self::new((own, None)))
    }

    /// See [`sockets::receiver`].
    pub fn listen(address: SocketAddr, local: Option<IpAddr>) -> io::Result<Self> {
        sockets::receiver(address, local).map(Self::new)
    }

    /// Call [`turn`](Self::turn) when one is readable. The first has the address that it listens on.
    pub fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.group.iter().chain([&self.own])
    }

    /// Receives a bounded amount, fires timers and sends. Returns when to come back at the latest.
    pub fn turn(&mut self, peer: &mut impl Peer) -> Option<Instant> {
        // One byte more than is allowed shows that a datagram is too large.
        let mut datagram = [0; MAX_DATAGRAM + 1];
        let mut is_behind = false;
        for socket in self.sockets() {
            is_behind |= (0..RECEIVED_PER_TURN).all(|_| match socket.recv_from(&mut datagram) {
                Ok((len, from)) => {
                    peer.handle_datagram(Instant::now(), from, &mut datagram[..len]);
                    true
                }
                Err(error) => error.kind() == ErrorKind::Interrupted,
            });
        }
        let (now, mut out) = (Instant::now(), Vec::new());
        peer.handle_timeout(now);
        while let Some(to) = peer.poll_transmit(Instant::now(), &mut out) {
            let failure = self.own.send_to(&out, to).err();
            let lasting = failure.filter(|error| error.kind() != ErrorKind::WouldBlock);
            self.send_error = lasting.or(self.send_error.take());
        }
        is_behind.then_some(now).or(peer.poll_timeout())
    }

    /// Why a datagram could not be sent, if one could not. The stream treats it as lost.
    pub fn take_send_error(&mut self) -> Option<io::Error> {
        self.send_error.take()
    }

    fn new((own, group): (UdpSocket, Option<UdpSocket>)) -> Self {
        Self {
            own,
            group,
            send_error: None,
        }
    }
}
