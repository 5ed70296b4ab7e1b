//! How the server reaches its targets.

use std::io;
use std::net::{IpAddr, SocketAddr};

use crate::connection::Key;
use crate::driver::Codepoint;

/// Names a tunnel among all those of a [`Server`](crate::tunnel::Server).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TunnelId {
    pub(super) connection: Key,
    pub(super) stream: u64,
}

/// The server's way to its targets: real sockets, or a simulator's.
pub trait Network {
    /// Starts to look up a name. The result goes to
    /// [`Server::handle_resolved`](crate::tunnel::Server::handle_resolved).
    /// It fails if too many look-ups are under way.
    fn resolve(&mut self, tunnel: TunnelId, name: &str) -> io::Result<()>;
    /// The addresses of this machine.
    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>>;
    /// Opens a socket connected to `target`. What it receives goes to
    /// [`Server::handle_reply`](crate::tunnel::Server::handle_reply).
    fn connect(&mut self, tunnel: TunnelId, target: SocketAddr) -> io::Result<()>;
    /// Sends a payload to the tunnel's target, or drops it.
    fn send(&mut self, tunnel: TunnelId, payload: &[u8]);
    /// The same, with the ECN codepoint for its IP header. The default leaves that out, and the
    /// inner connection then stops marking.
    fn send_marked(&mut self, tunnel: TunnelId, ecn: Codepoint, payload: &[u8]) {
        let _ = ecn;
        self.send(tunnel, payload);
    }
    /// Routes an IP packet of a client's, or drops it. Packets for clients go to
    /// [`Server::handle_packet`](crate::tunnel::Server::handle_packet).
    fn send_packet(&mut self, packet: &[u8]) {
        let _ = packet;
    }
    /// Closes the tunnel's socket, if it has one.
    fn disconnect(&mut self, tunnel: TunnelId);
}
