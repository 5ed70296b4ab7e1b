//! The flow table of one interface: hands each datagram to its session, and runs their timers.

mod groups;
mod interface_events;
mod messages;
mod table;
mod token_bucket;
mod types;
mod wheel;
mod without_ecn;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick_protocol::proxy::{
    Acceptor, CacheBudget, Flow, Group, InterfaceTotals, NoRandomness, Scratch,
};
use sidekick_protocol::{Ecn, is_message};

use groups::{Channel, Groups};
use interface_events::InterfaceEvents;
use table::{Route, Table};
use token_bucket::{RateLimiter, Refill};
pub use types::{Datagram, Limits, SessionView, Stats, Transmit};
use wheel::Wheel;

/// How often a cache is tidied. A session without one has no work until it expires.
const TIDY_INTERVAL: Duration = Duration::from_millis(500);
/// The depth of an address's bucket of requests, which bounds how long it can occupy a worker.
const REQUEST_BURST: Duration = Duration::from_millis(50);
/// An endpoint sends a few Discovers before the first Offer can reach it.
const REPLIES_PER_HANDSHAKE: u32 = 2;
/// How often the interface's totals are read: several times for each report of them to an endpoint.
const TOTALS_INTERVAL: Duration = Duration::from_millis(5);
/// The most ended sessions that wait for the monitor.
const MAX_ENDED: usize = 256;

/// The proxy's logic for one interface.
///
/// `L` is how to reach an endpoint on its link, such as its MAC address. The gateway only stores it.
#[derive(Debug)]
pub struct Gateway<L> {
    limits: Limits,
    budget: CacheBudget,
    acceptor: Acceptor,
    table: Table<L>,
    groups: Groups,
    segment_of: fn(&L) -> u64,
    timers: Wheel,
    /// Replies to addresses that are not validated, which could serve a reflection attack.
    unvalidated_replies: RateLimiter,
    /// Key agreements.
    handshakes: RateLimiter,
    request_refill: Refill,
    events: InterfaceEvents,
    control_addresses: Vec<SocketAddr>,
    scratch: Scratch,
    ended: Option<Vec<SessionView>>,
    /// Kept up to date, so that reading them walks no sessions. `state_bytes` lacks the tables.
    stats: Stats,
}

impl<L: Copy> Gateway<L> {
    /// Starts with no sessions.
    pub fn new(limits: Limits, now: Instant) -> Result<Self, NoRandomness> {
        let budget = CacheBudget::new(limits.cache_bytes, limits.cache_bytes_per_session);
        let handshakes = limits.handshakes_per_second;
        Ok(Self {
            limits,
            acceptor: Acceptor::new(now, budget.clone())?
                .with_repair_overhead(limits.repair_overhead),
            budget,
            table: Table::new(),
            groups: Groups::default(),
            segment_of: |_| 0,
            timers: Wheel::new(now),
            unvalidated_replies: RateLimiter::new(
                now,
                handshakes.saturating_mul(REPLIES_PER_HANDSHAKE),
            ),
            handshakes: RateLimiter::new(now, handshakes),
            request_refill: Refill::new(limits.requests_per_second_per_address, REQUEST_BURST),
            events: InterfaceEvents::default(),
            control_addresses: Vec::new(),
            scratch: Scratch::default(),
            ended: None,
            stats: Stats::default(),
        })
    }

    /// For an interface that carries several networks, such as VLANs: `segment_of` numbers them,
    /// and multicast on one is never repaired to an endpoint on another.
    pub fn with_segments(self, segment_of: fn(&L) -> u64) -> Self {
        Self { segment_of, ..self }
    }

    /// Gives the proxy's own UDP addresses. Endpoints send their messages to the first of their
    /// family, so that the messages do not travel on to their peers.
    pub fn set_control_addresses(&mut self, addresses: &[SocketAddr]) {
        self.control_addresses = addresses.to_vec();
    }

    /// A hint that datagrams of these flows are next. With many sessions, the processor then waits
    /// for their memory all at once. With few, `flows` is not read.
    pub fn prefetch(&self, flows: impl Iterator<Item = Flow>) {
        self.table.prefetch(flows);
    }

    /// Takes a datagram that arrived on the interface. `send` is given the codepoint for each
    /// answer's IP header.
    #[inline]
    pub fn handle_from_endpoint_with_ecn(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        link: L,
        send: &mut impl FnMut(Transmit<'_, L>, Ecn),
    ) {
        let flow = Flow {
            endpoint: datagram.source,
            peer: datagram.destination,
        };
        if is_message(datagram.payload) {
            if let Err(cause) =
                self.handle_message(now, Route { flow, link }, datagram.payload, send)
            {
                *self.stats.rejected.entry(cause).or_default() += 1;
            }
        } else if let Some(entry) = self.table.by_flow(&flow) {
            entry.deliver_events(&self.events);
            let (session, totals) = (&mut entry.session, &mut self.stats.totals);
            totals.packets_from_endpoint += 1;
            let report = &mut |report: &[u8]| {
                totals.reports += 1;
                send(entry.route.transmit(report), Ecn::NotEct);
            };
            let due =
                session.handle_from_endpoint(now, datagram.payload, &mut self.scratch, report);
            if let Some(due) = due {
                self.timers.fire_by(session.id(), due);
            }
        }
    }

    /// Takes a datagram that left by the interface with the codepoint `ecn`, other than the
    /// gateway's own.
    ///
    /// Neighbours may be able to borrow each other's IP addresses, so `went_by` says whether the
    /// datagram took the link from which its session was opened. If not, the session is someone
    /// else's or the endpoint has moved, and it ends.
    #[inline]
    pub fn handle_to_link_with_ecn(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        ecn: Ecn,
        went_by: impl FnOnce(&L) -> bool,
    ) {
        let flow = Flow {
            endpoint: datagram.destination,
            peer: datagram.source,
        };
        let Some(entry) = self.table.by_flow(&flow) else {
            return;
        };
        if is_message(datagram.payload) {
            return;
        }
        let id = entry.session.id();
        if !went_by(&entry.route.link) {
            self.stats.sessions_misdirected += 1;
            return self.end_session(id);
        }
        entry.deliver_events(&self.events);
        self.stats.totals.packets_to_endpoint += 1;
        if let Some(due) = entry
            .session
            .handle_to_endpoint_with_ecn(now, datagram.payload, ecn)
        {
            self.timers.fire_by(id, due);
        }
        if entry.tidy_at.is_none() && entry.session.is_caching() {
            self.timers
                .fire_by(id, *entry.tidy_at.insert(now + TIDY_INTERVAL));
        }
    }

    /// Takes a datagram that left by the interface for a multicast address, on the segment of `link`.
    #[inline]
    pub fn handle_to_group_with_ecn(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        ecn: Ecn,
        link: L,
    ) {
        let channel = Channel {
            sender: datagram.source,
            group: datagram.destination,
            segment: (self.segment_of)(&link),
        };
        if let Some(group) = self.groups.by_channel(&channel)
            && !is_message(datagram.payload)
        {
            group.handle_forwarded_with_ecn(now, datagram.payload, ecn);
        }
    }

    /// Whether [`handle_to_group`](Self::handle_to_group) has any use for datagrams at present.
    pub fn has_groups(&self) -> bool {
        self.groups.iter().len() > 0
    }

    /// Notes that capture has missed packets, so that they do not look like loss on the path.
    pub fn handle_capture_gap(&mut self) {
        self.events.add_capture_gap();
    }

    /// Whether to call [`handle_interface_totals`](Self::handle_interface_totals), which is every
    /// few milliseconds while there are sessions. Ask when there is other work; it needs no timer.
    pub fn wants_interface_totals(&self, now: Instant) -> bool {
        let last = self.events.totals.map(|(at, _)| at);
        !self.table.entries.is_empty() && last.is_none_or(|at| now >= at + TOTALS_INTERVAL)
    }

    /// Takes the interface's totals for all traffic, so that endpoints can be told how much of it
    /// is not theirs. Give them after every datagram that they count. A driver may give none.
    pub fn handle_interface_totals(&mut self, now: Instant, totals: InterfaceTotals) {
        self.events.add_totals(now, totals);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.poll_timeout()
    }

    /// Sends the messages that are due, and drops the sessions that are over.
    pub fn handle_timeout_with_ecn(
        &mut self,
        now: Instant,
        send: &mut impl FnMut(Transmit<'_, L>, Ecn),
    ) {
        while let Some(id) = self.timers.pop(now) {
            self.wake(now, id, send);
        }
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        let mut stats = self.stats.clone();
        stats.sessions = self.table.entries.len();
        stats.cache_bytes = self.budget.used();
        stats.groups = self.groups.iter().len();
        let of_groups = self.groups.iter().map(Group::state_bytes);
        stats.state_bytes += self.table.state_bytes() + of_groups.sum::<usize>();
        stats
    }

    /// The sessions at present.
    pub fn sessions(&self) -> impl Iterator<Item = SessionView> {
        self.table.entries.iter().map(|(_, entry)| entry.view())
    }

    /// The sessions that have ended since the last call. None is kept before the first call.
    pub(crate) fn take_ended(&mut self) -> Vec<SessionView> {
        self.ended.replace(Vec::new()).unwrap_or_default()
    }

    /// Does what is due for one session, and sets its timer again.
    fn wake(&mut self, now: Instant, id: u32, send: &mut impl FnMut(Transmit<'_, L>, Ecn)) {
        let entry = &mut self.table.entries[id as usize];
        if entry.session.is_over(now) {
            return self.end_session(id);
        }
        entry.deliver_events(&self.events);
        let session = &mut entry.session;
        self.stats.totals -= session.stats();
        session.handle_timeout_with_ecn(now, &mut self.scratch, &mut |message, ecn| {
            send(entry.route.transmit(message), ecn);
        });
        self.stats.totals += session.stats();
        if entry.tidy_at.is_some_and(|at| at <= now) {
            self.stats.state_bytes -= session.heap_bytes();
            session.tidy(now);
            self.stats.state_bytes += session.heap_bytes();
            if let Some(group) = entry.group {
                self.groups.by_id(group).tidy(now);
            }
            let has_cache = entry.group.is_some() || session.is_caching();
            entry.tidy_at = has_cache.then(|| now + TIDY_INTERVAL);
        }
        let sooner = session.poll_timeout().into_iter().chain(entry.tidy_at);
        self.timers
            .fire_by(id, sooner.fold(session.expiry(), Instant::min));
    }

    fn end_session(&mut self, id: u32) {
        if let Some(entry) = self.table.remove(id) {
            log::debug!("the session of {} has ended", entry.route.flow.endpoint);
            if let Some(ended) = self.ended.as_mut().filter(|ended| ended.len() < MAX_ENDED) {
                ended.push(entry.view());
            }
            self.timers.cancel(id);
            self.stats.state_bytes -= entry.session.heap_bytes();
            if let Some(group) = entry.group {
                self.groups.leave(group, entry.route.flow.endpoint.ip());
            }
        }
    }
}
