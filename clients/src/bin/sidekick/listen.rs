//! What the commands that listen on a port share.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::failure::{Exit, Failure};

/// Free UDP ports that are tried, in search of one that is free for TCP too.
const PORT_ATTEMPTS: usize = 32;

pub fn address(text: &str) -> Result<SocketAddr, Failure> {
    let first = |mut found: std::vec::IntoIter<_>| found.next().ok_or(ErrorKind::NotFound.into());
    text.to_socket_addrs().and_then(first).map_err(|error| {
        let fix = "give --listen an address and port, such as 127.0.0.1:4433 or [::]:4433";
        Exit::Usage.with(format!("cannot listen on {text:?}: {error}"), fix)
    })
}

/// The same port for both protocols, even when the system picks it.
pub fn bind_udp_and_tcp(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let bind = || {
        let udp = UdpSocket::bind(address)?;
        let tcp = TcpListener::bind(udp.local_addr()?);
        let tcp = tcp.map_err(|error| io::Error::new(error.kind(), format!("over TCP: {error}")));
        Ok((udp, tcp?))
    };
    let retries = if address.port() == 0 {
        PORT_ATTEMPTS
    } else {
        0
    };
    (0..retries).fold(bind(), |bound, _| bound.or_else(|_: io::Error| bind()))
}

/// Every open request holds a file, and the usual soft limit is only 1,024.
pub fn allow_many_files() {
    let limits = getrlimit(Resource::RLIMIT_NOFILE);
    if let Err(error) = limits.and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard))
    {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}

pub fn cannot_listen(address: SocketAddr, error: &io::Error) -> Failure {
    let fix = match error.kind() {
        ErrorKind::AddrInUse => "stop what uses that port, or choose another",
        ErrorKind::PermissionDenied => "choose a port above 1023",
        _ => "give --listen an address of this machine",
    };
    Exit::Listen.with(format!("cannot listen on {address}: {error}"), fix)
}
