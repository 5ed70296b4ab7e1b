//! One cache for all the receivers of a multicast stream (Packrat, section 6.1).
//!
//! A packet costs the same however many have joined: the group keeps one running sketch, and each
//! [`Member`](super::member::Member) only how its receiver differs from that.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use sidekick_quack::Riblt;

use super::cache::Cache;
use super::member::GroupState;
use super::repair_budget::RepairBudget;
use super::{CacheBudget, Request, Scratch, Session};
use crate::settings::GROUP_IDENTIFIER;
use crate::sketch::MEMBER_SYMBOLS;
use crate::{Ecn, Rejected};

/// Three tries over a geostationary hop. It is fixed, so that no receiver can grow the cache.
const RETENTION: Duration = Duration::from_secs(2);

/// What one sender has lately sent to one multicast address.
#[derive(Debug)]
pub struct Group {
    cache: Cache,
    /// The sketch of every packet ever cached.
    sketch: Riblt,
    hosts: BTreeMap<IpAddr, Host>,
}

/// Sessions of one address share a budget, or opening many would amplify the stream.
#[derive(Debug)]
struct Host {
    sessions: u32,
    repair_budget: RepairBudget,
    /// The budget includes the tokens for the packets before this position.
    counted_until: u64,
}

impl Group {
    /// Its cache draws on `budget` as one session's would.
    pub fn new(budget: &CacheBudget) -> Self {
        Self {
            cache: Cache::new(budget.reservation()),
            sketch: Riblt::new(MEMBER_SYMBOLS),
            hosts: BTreeMap::new(),
        }
    }

    /// Counts a session of `receiver`. Its repair budget starts empty, so rejoining gains nothing.
    pub fn join(&mut self, receiver: IpAddr) {
        let host = self.hosts.entry(receiver).or_insert(Host {
            sessions: 0,
            repair_budget: RepairBudget::for_repairs(0),
            counted_until: self.cache.positions().end,
        });
        host.sessions += 1;
    }

    /// Undoes one [`join`](Self::join).
    pub fn leave(&mut self, receiver: IpAddr) {
        match self.hosts.get_mut(&receiver) {
            Some(host) if host.sessions > 1 => host.sessions -= 1,
            _ => drop(self.hosts.remove(&receiver)),
        }
    }

    /// Whether all have left, so that the group should be dropped.
    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty()
    }

    /// Takes a datagram that was forwarded to the group.
    #[inline]
    pub fn handle_forwarded_with_ecn(&mut self, now: Instant, payload: &[u8], ecn: Ecn) {
        let id = GROUP_IDENTIFIER.identify(payload);
        let Some(id) = id.filter(|&id| !self.cache.is_duplicate(id)) else {
            return;
        };
        while !self.cache.has_room_for(payload.len()) {
            let cached = self.cache.positions();
            if cached.is_empty() {
                return self.sketch.insert(id);
            }
            self.cache.evict_before(cached.start + 1);
        }
        self.cache.push(now, id, payload, ecn);
        self.sketch.insert(id);
    }

    /// As [`Session::handle_request_with_ecn`], for a session that has joined from the address
    /// beside it.
    pub fn handle_request_with_ecn(
        &mut self,
        now: Instant,
        (session, receiver): (&mut Session, IpAddr),
        request: Request<'_>,
        direct: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(), Rejected> {
        let host = self.hosts.get_mut(&receiver).ok_or(Rejected::Unexpected)?;
        let end = self.cache.positions().end;
        host.repair_budget
            .earn(end - host.counted_until, RepairBudget::MAX);
        host.counted_until = end;
        let shared = GroupState {
            cache: &mut self.cache,
            sketch: &self.sketch,
            repair_budget: &mut host.repair_budget,
        };
        session.dispatch(now, request, direct, Some(shared), scratch, send)
    }

    /// Evicts stale packets. Call it a few times a second.
    pub fn tidy(&mut self, now: Instant) {
        if let Some(oldest) = now.checked_sub(RETENTION) {
            self.cache.evict_before(self.cache.first_since(oldest));
        }
        self.cache.shrink();
    }

    /// The memory that it holds for its receivers, which leaves out the cache.
    pub fn state_bytes(&self) -> usize {
        self.hosts.len() * size_of::<(IpAddr, Host)>()
    }
}
