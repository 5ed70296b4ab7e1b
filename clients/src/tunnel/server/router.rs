//! One worker's view of the pool: which tunnel has an address, and where a client may send.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::pool::{Holder, Pool};
use super::{Network, TunnelId};
use crate::tunnel::guard::Guard;

/// How long the list of the machine's own addresses is used before it is read again.
const OWN_ADDRESSES_LIFE: Duration = Duration::from_secs(1);

pub(super) struct Router {
    pub pool: Pool,
    pub worker: usize,
    /// The last look-up, and the pool's version before it. Packets come in runs for one client.
    last: Option<(u64, IpAddr, Option<Holder>)>,
    own: Option<(Instant, Vec<IpAddr>)>,
}

impl Router {
    pub fn new(pool: &Pool) -> Self {
        Self {
            worker: pool.add_worker(),
            pool: pool.clone(),
            last: None,
            own: None,
        }
    }

    pub fn holder(&self, tunnel: TunnelId) -> Holder {
        let worker = self.worker;
        Holder { worker, tunnel }
    }

    pub fn find(&mut self, address: IpAddr) -> Option<Holder> {
        let version = self.pool.version();
        match self.last {
            Some((then, same, holder)) if (then, same) == (version, address) => holder,
            _ => {
                self.last
                    .insert((version, address, self.pool.holder(address)))
                    .2
            }
        }
    }

    /// Applies the guard, which here closes the pool too. Nothing is permitted until the machine's
    /// own addresses have been read.
    pub fn permits(
        &mut self,
        now: Instant,
        guard: &Guard,
        network: &mut dyn Network,
        destination: IpAddr,
    ) -> bool {
        if self
            .own
            .as_ref()
            .is_none_or(|(at, _)| now >= *at + OWN_ADDRESSES_LIFE)
        {
            let last = self.own.take().map(|(_, addresses)| addresses);
            self.own = network.own_addresses().ok().or(last).map(|own| (now, own));
        }
        let Some((_, own)) = &self.own else {
            return false;
        };
        // A socket would send to the IPv4 address inside, but a packet is routed as it is.
        destination == destination.to_canonical()
            && guard.permits_beside(destination, own, self.pool.prefixes())
    }
}
