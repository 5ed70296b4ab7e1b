//! Name resolution. The system's resolver blocks and has no timeout, so each look-up takes a thread.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::Stop;

/// Addresses used for one name.
const MAX_ADDRESSES: usize = 16;

/// The addresses of `host` in the order to try them. The inner error is the resolver's.
pub fn resolve(
    host: &str,
    port: u16,
    deadline: Option<Instant>,
) -> Result<io::Result<Vec<SocketAddr>>, Stop> {
    let (sender, receiver) = mpsc::channel();
    spawn_lookup(host, port, move |found| drop(sender.send(found)))?;
    let timeout = deadline.map_or(Duration::MAX, |due| due - Instant::now());
    let found = receiver.recv_timeout(timeout).or(Err(Stop::Deadline))?;
    Ok(found.map(interleave_families))
}

/// Calls `done` on another thread.
pub(crate) fn spawn_lookup(
    host: &str,
    port: u16,
    done: impl FnOnce(io::Result<Vec<SocketAddr>>) + Send + 'static,
) -> io::Result<()> {
    let name = (host.to_owned(), port);
    let lookup = move || done(name.to_socket_addrs().map(Vec::from_iter));
    std::thread::Builder::new().spawn(lookup).map(drop)
}

/// Alternates IPv6 and IPv4, keeping the first address first (RFC 8305, section 4).
pub fn interleave_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let (mut ranked, mut seen) = (Vec::new(), [0, 0]);
    for address in addresses {
        let rank = &mut seen[usize::from(address.is_ipv6())];
        *rank += 1;
        ranked.push((*rank, canonical(address)));
    }
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.truncate(MAX_ADDRESSES);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// A mapped address follows IPv4's rules, and the kernel takes a wildcard for this host.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(match address.ip().to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        other => other,
    });
    address
}
