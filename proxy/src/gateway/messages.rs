//! Messages from endpoints: who may start a session, and how much each may ask of one.

use std::net::SocketAddr;
use std::time::Instant;

use sidekick_protocol::proxy::{Flow, Recipient, Request};
use sidekick_protocol::{Ecn, Rejected};

use super::groups::Channel;
use super::table::Route;
use super::{Gateway, TIDY_INTERVAL, Transmit};

impl<L: Copy> Gateway<L> {
    pub(super) fn handle_message(
        &mut self,
        now: Instant,
        route: Route<L>,
        payload: &[u8],
        send: &mut impl FnMut(Transmit<'_, L>, Ecn),
    ) -> Result<(), Rejected> {
        let (request, recipient) = Request::parse(payload)?;
        let reply = match recipient {
            Recipient::Offer => self.offer(now, route.flow, request)?,
            Recipient::Accept => self.accept(now, route, request)?,
            Recipient::Session(id) => {
                return self.handle_request(now, id, route.flow, request, send);
            }
            _ => return Err(Rejected::Unsupported),
        };
        send(route.transmit(reply), Ecn::NotEct);
        Ok(())
    }

    fn offer(&mut self, now: Instant, flow: Flow, request: Request<'_>) -> Result<&[u8], Rejected> {
        self.unvalidated_replies.take(now, flow.endpoint.ip())?;
        let same_family = |address: &&SocketAddr| address.is_ipv4() == flow.peer.is_ipv4();
        let address = self.control_addresses.iter().find(same_family).copied();
        let session = self.table.by_flow(&flow).map(|entry| &entry.session);
        self.acceptor
            .offer(now, flow, request, address, session, &mut self.scratch)
    }

    fn accept(
        &mut self,
        now: Instant,
        route: Route<L>,
        request: Request<'_>,
    ) -> Result<&[u8], Rejected> {
        let id = match self.table.by_flow(&route.flow) {
            Some(entry) => {
                self.unvalidated_replies
                    .take(now, route.flow.endpoint.ip())?;
                entry.session.id()
            }
            None => self.open(now, route, request)?,
        };
        let session = &self.table.entries[id as usize].session;
        session.accept_again(request, &mut self.scratch)
    }

    /// In a full table, a new session takes the place of the oldest half-open session, and never that
    /// of an established one.
    fn open(
        &mut self,
        now: Instant,
        route: Route<L>,
        request: Request<'_>,
    ) -> Result<u32, Rejected> {
        let (address, limits) = (route.flow.endpoint.ip(), self.limits);
        let is_full = self.table.entries.len() >= limits.sessions;
        let victim = if is_full {
            self.table.oldest_half_open()
        } else {
            None
        };
        let host = self.table.hosts.get(&address);
        let has_room = host.map_or(0, |host| host.sessions) < limits.sessions_per_address
            && (!is_full || victim.is_some());
        let id = u32::try_from(self.table.entries.vacant_key());
        let mut part = host.map(|host| host.budget.clone());
        let session = self
            .acceptor
            .accept_within(now, route.flow, request, |whole| {
                let (Ok(id), true) = (id, has_room) else {
                    return Err(Rejected::OverLimit);
                };
                self.handshakes.take(now, address)?;
                let part = part.get_or_insert_with(|| whole.part(limits.cache_bytes_per_address));
                Ok((id, part.clone()))
            })?;
        let budget = part.expect("an admitted session has a budget");

        let Flow { endpoint, peer } = route.flow;
        log::debug!("a session opens for {endpoint}, whose peer is {peer}");
        self.stats.sessions_opened += 1;
        self.stats.state_bytes += session.heap_bytes();
        let (id, expiry) = (session.id(), session.expiry());
        let entry = self.table.insert(now, session, route, budget.clone());
        entry.seen = self.events.generation;
        if let Some(group) = request.group() {
            let channel = Channel {
                sender: route.flow.peer,
                group,
                segment: (self.segment_of)(&route.link),
            };
            entry.group = Some(self.groups.join(channel, address, &budget));
            entry.tidy_at = Some(now + TIDY_INTERVAL);
        }
        self.timers.fire_by(id, entry.tidy_at.unwrap_or(expiry));
        if let Some(victim) = victim {
            self.stats.sessions_evicted += 1;
            self.end_session(victim);
        }
        Ok(id)
    }

    /// Answers go to the session's own flow, wherever the request came from.
    fn handle_request(
        &mut self,
        now: Instant,
        id: u32,
        from: Flow,
        request: Request<'_>,
        send: &mut impl FnMut(Transmit<'_, L>, Ecn),
    ) -> Result<(), Rejected> {
        let direct = self.control_addresses.contains(&from.peer);
        let entry = self.table.entries.get_mut(id as usize);
        let entry = entry.filter(|entry| direct || entry.route.flow == from);
        let entry = entry.ok_or(Rejected::Unexpected)?;
        let address = entry.route.flow.endpoint.ip();
        let host = self.table.hosts.get_mut(&address);
        let bucket = &mut host.expect("every session has its host").requests;
        bucket.check(now, self.request_refill)?;

        entry.deliver_events(&self.events);
        let reply = &mut |payload: &[u8], ecn| send(entry.route.transmit(payload), ecn);
        let (session, scratch) = (&mut entry.session, &mut self.scratch);
        self.stats.totals -= session.stats();
        self.stats.state_bytes -= session.heap_bytes();
        let outcome = match entry.group.map(|id| self.groups.by_id(id)) {
            Some(group) => {
                let member = (&mut *session, address);
                group.handle_request_with_ecn(now, member, request, direct, scratch, reply)
            }
            None => session.handle_request_with_ecn(now, request, direct, scratch, reply),
        };
        self.stats.totals += session.stats();
        self.stats.state_bytes += session.heap_bytes();
        bucket.spend(now, self.request_refill, scratch.take_request_cost());
        if session.is_over(now) {
            self.end_session(id);
        } else if let Some(due) = session.poll_timeout() {
            self.timers.fire_by(id, due);
        }
        outcome
    }
}
