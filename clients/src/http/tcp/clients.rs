//! Counts the TCP connections that are open, each of which has a thread, and the busy ones.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Connections at once. Clients are expected to move on to HTTP/3.
const MAX_CONNECTIONS: usize = 512;

/// Connections from one IP address: ten browsers behind a NAT, with six each.
const MAX_CONNECTIONS_PER_HOST: usize = 64;

#[derive(Clone, Default)]
pub(super) struct Clients(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    peers: Vec<SocketAddr>,
    busy: usize,
    draining: bool,
}

/// A connection's place among the open ones.
pub(super) struct Client {
    pub peer: SocketAddr,
    all: Clients,
}

/// A response that is being sent.
pub(super) struct Busy<'a>(&'a Clients);

impl Clients {
    /// Returns `None` at a limit.
    pub fn admit(&self, peer: SocketAddr) -> Option<Client> {
        let peers = &mut self.lock().peers;
        let from_host = peers.iter().filter(|other| other.ip() == peer.ip()).count();
        if peers.len() >= MAX_CONNECTIONS || from_host >= MAX_CONNECTIONS_PER_HOST {
            return None;
        }
        peers.push(peer);
        let all = self.clone();
        Some(Client { peer, all })
    }

    pub fn drain(&self) {
        self.lock().draining = true;
    }

    pub fn is_draining(&self) -> bool {
        self.lock().draining
    }

    pub fn any_busy(&self) -> bool {
        self.lock().busy > 0
    }

    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Client {
    /// Returns `None` once the server is draining.
    pub fn begin_response(&self) -> Option<Busy<'_>> {
        let mut counts = self.all.lock();
        if counts.draining {
            return None;
        }
        counts.busy += 1;
        Some(Busy(&self.all))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let peers = &mut self.all.lock().peers;
        if let Some(index) = peers.iter().position(|&peer| peer == self.peer) {
            peers.swap_remove(index);
        }
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.lock().busy -= 1;
    }
}
