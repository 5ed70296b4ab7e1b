//! The sessions, found by flow for each packet and by ID for each message.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use sidekick_protocol::proxy::{CacheBudget, Flow, Session};
use slab::Slab;

use super::interface_events::{Generation, InterfaceEvents};
use super::token_bucket::TokenBucket;
use super::wheel::Wheel;
use super::{SessionView, Transmit};

/// Fewer sessions than this stay in the processor's cache by themselves.
const MIN_TO_PREFETCH: usize = 1024;
const MAX_PREFETCHED: usize = 64;

#[derive(Debug)]
pub(super) struct Table<L> {
    /// A session's ID is its key here. A stale ID may find another session, where the message
    /// then fails authentication.
    pub(super) entries: Slab<Entry<L>>,
    by_flow: HashTable<u32>,
    /// The ID last found by flow, since packets come in trains.
    recent: u32,
    hasher: RandomState,
    pub(super) hosts: HashMap<IpAddr, Host, RandomState>,
    /// IDs and serial numbers, oldest first, of the sessions that may still be half open.
    half_open: VecDeque<(u32, u32)>,
    serial: u32,
}

#[derive(Debug)]
pub(super) struct Entry<L> {
    pub(super) session: Session,
    pub(super) route: Route<L>,
    /// When its cache, or its group's, is next tidied. Absent while it has none.
    pub(super) tidy_at: Option<Instant>,
    /// The ID of the group that it has joined.
    pub(super) group: Option<u32>,
    /// The interface events that the session has been given.
    pub(super) seen: Generation,
    serial: u32,
}

/// What the sessions of one address share.
#[derive(Debug)]
pub(super) struct Host {
    pub(super) sessions: usize,
    pub(super) requests: TokenBucket,
    pub(super) budget: CacheBudget,
}

/// The addresses and the link for datagrams to an endpoint.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route<L> {
    pub(super) flow: Flow,
    pub(super) link: L,
}

impl<L: Copy> Route<L> {
    pub(super) fn transmit<'a>(&self, payload: &'a [u8]) -> Transmit<'a, L> {
        Transmit {
            source: self.flow.peer,
            destination: self.flow.endpoint,
            payload,
            link: self.link,
        }
    }
}

impl<L> Entry<L> {
    pub(super) fn view(&self) -> SessionView {
        SessionView {
            flow: self.route.flow,
            round_trip: self.session.round_trip(),
            latest_round_trip: self.session.latest_round_trip(),
            counts: self.session.stats(),
        }
    }

    /// Call it before giving the session any work.
    #[inline]
    pub(super) fn deliver_events(&mut self, events: &InterfaceEvents) {
        if self.seen != events.generation {
            events.deliver(&mut self.session, self.seen);
            self.seen = events.generation;
        }
    }
}

impl<L> Table<L> {
    pub(super) fn new() -> Self {
        Self {
            entries: Slab::new(),
            by_flow: HashTable::new(),
            recent: 0,
            hasher: RandomState::default(),
            hosts: HashMap::default(),
            half_open: VecDeque::new(),
            serial: 0,
        }
    }

    #[inline]
    pub(super) fn by_flow(&mut self, flow: &Flow) -> Option<&mut Entry<L>> {
        let is_it = |&id: &u32| {
            let entry = self.entries.get(id as usize);
            entry.is_some_and(|entry| entry.route.flow == *flow)
        };
        if !is_it(&self.recent) {
            self.recent = *self.by_flow.find(hash(&self.hasher, flow), is_it)?;
        }
        self.entries.get_mut(self.recent as usize)
    }

    /// Reads what a packet of each flow will need. Each step is a short loop of its own, so that
    /// its cache misses overlap.
    pub(super) fn prefetch(&self, flows: impl Iterator<Item = Flow>) {
        if self.entries.len() < MIN_TO_PREFETCH {
            return;
        }
        let (mut hashes, mut ids) = ([0; MAX_PREFETCHED], [0; MAX_PREFETCHED]);
        let hashed = hashes.iter_mut().zip(flows);
        let count = hashed
            .map(|(place, flow)| *place = hash(&self.hasher, &flow))
            .count();
        for (id, &hash) in ids.iter_mut().zip(&hashes[..count]) {
            *id = self.by_flow.iter_hash(hash).next().map_or(0, |&id| id);
        }
        let entries = || {
            ids[..count]
                .iter()
                .filter_map(|&id| self.entries.get(id as usize))
        };
        black_box(entries().count());
        for entry in entries() {
            black_box((entry.route.flow, entry.seen));
            entry.session.prefetch();
        }
    }

    pub(super) fn oldest_half_open(&mut self) -> Option<u32> {
        while let Some(&(id, serial)) = self.half_open.front() {
            let entry = self.entries.get(id as usize);
            if entry.is_some_and(|entry| entry.serial == serial && entry.session.is_half_open()) {
                return Some(id);
            }
            self.half_open.pop_front();
        }
        None
    }

    /// The session has the slab's next key as its ID, and draws on `budget`.
    pub(super) fn insert(
        &mut self,
        now: Instant,
        session: Session,
        route: Route<L>,
        budget: CacheBudget,
    ) -> &mut Entry<L> {
        let host = self.hosts.entry(route.flow.endpoint.ip()).or_insert(Host {
            sessions: 0,
            requests: TokenBucket::full(now),
            budget,
        });
        host.sessions += 1;
        let (id, hasher) = (session.id(), &self.hasher);
        let rehash = |&id: &u32| hash(hasher, &self.entries[id as usize].route.flow);
        self.by_flow
            .insert_unique(hash(hasher, &route.flow), id, rehash);
        // This call drops the sessions that are no longer half open, which bounds the queue.
        self.oldest_half_open();
        self.serial = self.serial.wrapping_add(1);
        self.half_open.push_back((id, self.serial));
        self.entries.vacant_entry().insert(Entry {
            session,
            route,
            tidy_at: None,
            group: None,
            seen: Generation::default(),
            serial: self.serial,
        })
    }

    pub(super) fn remove(&mut self, id: u32) -> Option<Entry<L>> {
        let entry = self.entries.try_remove(id as usize)?;
        let flow = entry.route.flow;
        let indexed = self
            .by_flow
            .find_entry(hash(&self.hasher, &flow), |&other| other == id);
        indexed.expect("every session is indexed").remove();
        match self.hosts.get_mut(&flow.endpoint.ip()) {
            Some(host) if host.sessions > 1 => host.sessions -= 1,
            _ => drop(self.hosts.remove(&flow.endpoint.ip())),
        }
        Some(entry)
    }

    /// What the entries take, without their sessions' own allocations or the tables' spare room.
    pub(super) fn state_bytes(&self) -> usize {
        let each = size_of::<Entry<L>>() + size_of::<u32>() + Wheel::BYTES_PER_TIMER;
        self.entries.len() * each + self.hosts.len() * size_of::<(IpAddr, Host)>()
    }
}

/// A derived hash would feed the hasher a dozen small fields.
#[inline]
fn hash(state: &RandomState, flow: &Flow) -> u64 {
    let bits = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    let mut hasher = state.build_hasher();
    hasher.write_u128(bits(flow.endpoint));
    hasher.write_u128(bits(flow.peer));
    hasher.write_u32(u32::from(flow.endpoint.port()) << 16 | u32::from(flow.peer.port()));
    hasher.finish()
}
