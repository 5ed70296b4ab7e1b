//! Decides which of a client's socket errors mean that its server cannot be reached.
//!
//! ICMP is not authenticated, and a link that is down gives errors of its own. So an error is final
//! only before the server has answered, or when its port stays closed.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::libc;
use nix::sys::socket::ControlMessageOwned::{Ipv4RecvErr, Ipv6RecvErr};
use nix::sys::socket::{MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use sidekick_congestion::path::BASE_MTU;

use super::{Received, Udp};

/// A server whose port has been closed for this long is gone. One that restarts sooner sends a
/// stateless reset.
const CLOSED_PORT_TIMEOUT: Duration = Duration::from_secs(30);

/// Reports read at once. The socket fails again if more are queued.
const MAX_REPORTS: usize = 64;

/// Room for a report, and for the control messages that come with any datagram.
const CONTROL_LEN: usize = 512;

/// What a client's socket knows of its server.
pub(super) struct Reachability {
    server: SocketAddr,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unanswered,
    Answered,
    RefusedSince(Instant),
}

/// What a failed system call was about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    ThisCall,
    /// The call only delivered the news of an ICMP message, and did nothing else.
    EarlierDatagram,
}

/// An entry of the socket's error queue.
struct Report {
    is_icmp: bool,
    destination: Option<SocketAddr>,
    error: io::Error,
}

impl Reachability {
    pub fn new(udp: &Udp, server: SocketAddr) -> Self {
        // If this fails, an absent server shows as a timeout.
        let _ = match udp.local {
            SocketAddr::V4(_) => setsockopt(&udp.socket, sockopt::Ipv4RecvErr, &true),
            SocketAddr::V6(_) => setsockopt(&udp.socket, sockopt::Ipv6RecvErr, &true),
        };
        Self {
            server,
            state: State::Unanswered,
        }
    }

    /// A proxy's messages bear the server's address, but say nothing of the server.
    pub fn on_datagram(&mut self, datagram: &Received) {
        if self.state != State::Answered && !sidekick_protocol::is_message(datagram.bytes) {
            self.state = State::Answered;
        }
    }

    /// Takes the failure of a read, or of sending `len` bytes. Also returns any error that is final.
    pub fn on_error(
        &mut self,
        udp: &Udp,
        error: io::Error,
        len: usize,
    ) -> (Cause, Option<io::Error>) {
        let (mut cause, mut last) = (Cause::ThisCall, None);
        let reports = std::iter::from_fn(|| read_report(udp)).take(MAX_REPORTS);
        for report in reports.filter(|report| report.is_icmp) {
            cause = Cause::EarlierDatagram;
            // Messages for a proxy may go to its own address.
            let ends = |address: SocketAddr| (address.ip(), address.port());
            if report.destination.map(ends) == Some(ends(self.server))
                && self.is_final(&report.error, 0)
            {
                last = Some(report.error);
            }
        }
        if cause == Cause::ThisCall && self.is_final(&error, len) {
            last = Some(error);
        }
        (cause, last)
    }

    fn is_final(&mut self, error: &io::Error, len: usize) -> bool {
        use ErrorKind::*;
        match (self.state, error.kind()) {
            (State::Unanswered, ConnectionRefused | HostUnreachable | NetworkUnreachable) => true,
            (State::Unanswered, AddrNotAvailable | PermissionDenied | InvalidInput) => true,
            (State::Unanswered, _) => quinn_udp::is_msg_size_err(error) && len <= BASE_MTU,
            (State::Answered, ConnectionRefused) => {
                self.state = State::RefusedSince(Instant::now());
                false
            }
            (State::RefusedSince(first), ConnectionRefused) => {
                first.elapsed() >= CLOSED_PORT_TIMEOUT
            }
            _ => false,
        }
    }
}

fn read_report(udp: &Udp) -> Option<Report> {
    let (mut control, mut quoted) = ([0; CONTROL_LEN], [0; 1]);
    let parts = &mut [IoSliceMut::new(&mut quoted)];
    let (socket, flags) = (udp.socket.as_raw_fd(), MsgFlags::MSG_ERRQUEUE);
    let message = recvmsg::<SockaddrStorage>(socket, parts, Some(&mut control), flags).ok()?;
    let error = message.cmsgs().ok()?.find_map(|control| match control {
        Ipv4RecvErr(error, _) | Ipv6RecvErr(error, _) => Some(error),
        _ => None,
    })?;
    let destination = message.address.and_then(|address| {
        let v4 = address
            .as_sockaddr_in()
            .map(|&v4| SocketAddr::V4(v4.into()));
        v4.or(address
            .as_sockaddr_in6()
            .map(|&v6| SocketAddr::V6(v6.into())))
    });
    Some(Report {
        is_icmp: error.ee_origin != libc::SO_EE_ORIGIN_LOCAL,
        destination,
        error: io::Error::from_raw_os_error(error.ee_errno as i32),
    })
}
