//! The addresses that a server gives its CONNECT-IP clients.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use ipnet::IpNet;

use super::TunnelId;
use crate::connection::SetupError;

/// Addresses that are in use or remembered. One more displaces the longest unused.
const MAX_LEASES: usize = 1 << 16;

/// The first address of a prefix names the network, and the second is the server's.
const RESERVED: u128 = 2;

/// At most one prefix of each IP version. Clones share their leases, as a server's workers must.
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    prefixes: Vec<IpNet>,
    leases: Mutex<BTreeMap<IpAddr, Lease>>,
    /// Counts the changes, so that a worker can keep a look-up's answer without the lock.
    version: AtomicU64,
    workers: AtomicUsize,
}

/// It outlives its tunnel, so that a client that comes back finds its address free.
struct Lease {
    key: u128,
    holder: Option<Holder>,
    /// The pool's version at its last change.
    changed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Holder {
    pub worker: usize,
    pub tunnel: TunnelId,
}

impl Pool {
    /// Each prefix must have room for the server and a client.
    pub fn new(prefixes: &[IpNet]) -> Result<Self, SetupError> {
        let refuse = |cause: String| Err(SetupError::Transport(cause));
        let mut prefixes: Vec<_> = prefixes.iter().map(IpNet::trunc).collect();
        prefixes.sort_unstable();
        if !prefixes.is_sorted_by(|a, b| a.addr().is_ipv4() && b.addr().is_ipv6()) {
            return refuse(
                "there are two pools of one IP version; give at most one of each".into(),
            );
        }
        for prefix in &prefixes {
            let ip = prefix.addr();
            if capacity(prefix) == 0 {
                return refuse(format!(
                    "the pool {prefix} has no room for a client; give a shorter prefix"
                ));
            } else if ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() {
                return refuse(format!(
                    "the pool {prefix} is not for hosts; give a range such as 10.77.0.0/24"
                ));
            }
        }
        Ok(Self(Arc::new(Shared {
            prefixes,
            leases: Mutex::default(),
            version: AtomicU64::new(0),
            workers: AtomicUsize::new(0),
        })))
    }

    /// The server's own address in each prefix, with the prefix's length.
    pub fn server_addresses(&self) -> Vec<IpNet> {
        let own =
            |prefix: &IpNet| IpNet::new_assert(nth(prefix, RESERVED - 1), prefix.prefix_len());
        self.0.prefixes.iter().map(own).collect()
    }

    pub(super) fn add_worker(&self) -> usize {
        self.0.workers.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn prefixes(&self) -> &[IpNet] {
        &self.0.prefixes
    }

    pub(super) fn version(&self) -> u64 {
        self.0.version.load(Ordering::Acquire)
    }

    pub(super) fn holder(&self, address: IpAddr) -> Option<Holder> {
        self.leases().get(&address)?.holder
    }

    /// Leases `wanted` if it is free or was leased under the same key, and otherwise another of
    /// its family. The key picks that one, so that after a restart of the server a new client is
    /// unlikely to take the address of one that is about to come back.
    pub(super) fn lease(&self, wanted: IpAddr, key: u128, holder: Holder) -> Option<IpAddr> {
        let is_alike = |prefix: &&IpNet| prefix.addr().is_ipv4() == wanted.is_ipv4();
        let prefix = self.0.prefixes.iter().find(is_alike)?;
        let (mut leases, capacity) = (self.leases(), capacity(prefix));
        let is_free = |ip: &IpAddr| leases.get(ip).is_none_or(|lease| lease.key == key);
        let is_valid =
            (nth(prefix, RESERVED)..=nth(prefix, RESERVED + capacity - 1)).contains(&wanted);
        let start = u128::from(key as u32) % capacity;
        let others = (0..capacity).map(|step| nth(prefix, RESERVED + (start + step) % capacity));
        let free = is_valid
            .then_some(wanted)
            .into_iter()
            .chain(others)
            .find(is_free);
        let address = match free {
            Some(ip) if leases.len() < MAX_LEASES || leases.contains_key(&ip) => ip,
            _ => {
                let unused = leases.iter().filter(|(ip, lease)| {
                    lease.holder.is_none() && (free.is_some() || prefix.contains(*ip))
                });
                let (&oldest, _) = unused.min_by_key(|(_, lease)| lease.changed)?;
                leases.remove(&oldest);
                free.unwrap_or(oldest)
            }
        };
        let (holder, changed) = (Some(holder), self.next_version());
        leases.insert(
            address,
            Lease {
                key,
                holder,
                changed,
            },
        );
        Some(address)
    }

    /// Does nothing if another tunnel has taken the lease over.
    pub(super) fn release(&self, address: IpAddr, holder: Holder) {
        if let Some(lease) = self.leases().get_mut(&address)
            && lease.holder == Some(holder)
        {
            (lease.holder, lease.changed) = (None, self.next_version());
        }
    }

    fn next_version(&self) -> u64 {
        self.0.version.fetch_add(1, Ordering::Release)
    }

    fn leases(&self) -> MutexGuard<'_, BTreeMap<IpAddr, Lease>> {
        self.0.leases.lock().expect("a worker does not panic")
    }
}

/// The addresses for clients. The last, IPv4's broadcast address, is left out.
fn capacity(prefix: &IpNet) -> u128 {
    let host_bits = (prefix.max_prefix_len() - prefix.prefix_len()).min(64);
    (1_u128 << host_bits).saturating_sub(RESERVED + 1)
}

fn nth(prefix: &IpNet, index: u128) -> IpAddr {
    match prefix.addr() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + index as u32).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() + index).into(),
    }
}
