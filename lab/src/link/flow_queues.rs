//! The queues that choose or drop a packet only when its turn comes: CoDel alone, and flow queuing
//! (RFC 8290) with or without it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use sidekick_units::Bytes;

use super::capacity::Capacity;
use super::codel::Codel;
use super::spec::Discipline;
use crate::ip::FULL_PACKET;

/// The number of queues that flows are hashed into (RFC 8290, section 5.2.5).
const QUEUES: u64 = 1024;
/// The bytes that a queue may send in each round (section 5.2.4).
const QUANTUM: i64 = FULL_PACKET.0 as i64;

#[derive(Debug)]
pub(super) struct FlowQueues<P> {
    capacity: Capacity,
    limit: Bytes,
    discipline: Discipline,
    queues: BTreeMap<u64, FlowQueue<P>>,
    new_flows: VecDeque<u64>,
    old_flows: VecDeque<u64>,
    backlog: Bytes,
    /// When the packet being sent has left. An idle link has none.
    next_turn: Option<Instant>,
    /// Packets dropped after they had been queued, until the link collects them.
    pub(super) dropped: Vec<P>,
}

#[derive(Debug)]
struct FlowQueue<P> {
    packets: VecDeque<Waiting<P>>,
    bytes: u64,
    deficit: i64,
    /// It is on the list of new flows or of old ones.
    is_active: bool,
    codel: Codel,
}

#[derive(Debug)]
struct Waiting<P> {
    packet: P,
    size: Bytes,
    since: Instant,
}

impl<P> FlowQueues<P> {
    pub(super) fn new(capacity: Capacity, limit: Bytes, discipline: Discipline) -> Self {
        Self {
            capacity,
            limit,
            discipline,
            queues: BTreeMap::new(),
            new_flows: VecDeque::new(),
            old_flows: VecDeque::new(),
            backlog: Bytes(0),
            next_turn: None,
            dropped: Vec::new(),
        }
    }

    /// Returns whether the packet was queued. All turns up to `now` must have been taken.
    pub(super) fn enqueue(&mut self, now: Instant, flow: u64, packet: P, size: Bytes) -> bool {
        let index = match self.discipline {
            Discipline::Codel if self.backlog.0 + size.0 > self.limit.0 => return false,
            Discipline::Codel => 0,
            _ => flow % QUEUES,
        };
        let queue = self.queues.entry(index).or_insert_with(|| FlowQueue {
            packets: VecDeque::new(),
            bytes: 0,
            deficit: 0,
            is_active: false,
            codel: Codel::default(),
        });
        if !queue.is_active {
            (queue.is_active, queue.deficit) = (true, QUANTUM);
            self.new_flows.push_back(index);
        }
        let since = now;
        queue.packets.push_back(Waiting {
            packet,
            size,
            since,
        });
        queue.bytes += size.0;
        self.backlog.0 += size.0;
        self.next_turn.get_or_insert(now);
        while self.backlog > self.limit {
            self.drop_from_longest();
        }
        true
    }

    /// Takes a turn that has come by `now`. Returns the packet, and when its last bit leaves.
    /// In place of CoDel's drop it calls `mark`, which says whether it could mark the packet.
    pub(super) fn dequeue(
        &mut self,
        now: Instant,
        mut mark: impl FnMut(&mut P) -> bool,
    ) -> Option<(Instant, P)> {
        let turn = self.next_turn.take_if(|turn| *turn <= now)?;
        let chosen = self.choose(turn, &mut mark)?;
        let waited = turn.saturating_duration_since(chosen.since);
        let departure = turn + self.capacity.serve(turn, waited, chosen.size);
        self.next_turn = Some(departure);
        Some((departure, chosen.packet))
    }

    /// When the next waiting packet has its turn.
    pub(super) fn next_turn(&self) -> Option<Instant> {
        if self.backlog.0 > 0 {
            self.next_turn
        } else {
            None
        }
    }

    pub(super) fn backlog(&self) -> Bytes {
        self.backlog
    }

    /// Deficit round robin, in which flows that have just become active go first (section 4.2).
    fn choose(
        &mut self,
        turn: Instant,
        mark: &mut impl FnMut(&mut P) -> bool,
    ) -> Option<Waiting<P>> {
        loop {
            let is_new = !self.new_flows.is_empty();
            let index = *self.new_flows.front().or(self.old_flows.front())?;
            let has_credit = self.queues[&index].deficit > 0;
            if has_credit && let Some(chosen) = self.take_head(index, turn, mark) {
                return Some(chosen);
            }
            if self.new_flows.pop_front().is_none() {
                self.old_flows.pop_front();
            }
            let queue = self.queues.get_mut(&index)?;
            if !has_credit {
                queue.deficit += QUANTUM;
            }
            // An empty new flow passes through the old list, so that it cannot starve the others.
            queue.is_active = !has_credit || is_new;
            if queue.is_active {
                self.old_flows.push_back(index);
            }
        }
    }

    /// The first packet of a queue that CoDel, if it runs, lets through.
    fn take_head(
        &mut self,
        index: u64,
        turn: Instant,
        mark: &mut impl FnMut(&mut P) -> bool,
    ) -> Option<Waiting<P>> {
        let queue = self.queues.get_mut(&index)?;
        while let Some(mut head) = queue.pop(&mut self.backlog) {
            let sojourn = turn.saturating_duration_since(head.since);
            if self.discipline == Discipline::Fq
                || !queue.codel.drops(turn, sojourn, self.backlog)
                || mark(&mut head.packet)
            {
                queue.deficit -= head.size.0 as i64;
                return Some(head);
            }
            self.dropped.push(head.packet);
        }
        queue.codel.on_empty();
        None
    }

    /// Makes room at the expense of the flow that has queued the most (section 4.1).
    fn drop_from_longest(&mut self) {
        let longest = self.queues.values_mut().max_by_key(|queue| queue.bytes);
        let head = longest.and_then(|queue| queue.pop(&mut self.backlog));
        self.dropped.extend(head.map(|head| head.packet));
    }
}

impl<P> FlowQueue<P> {
    fn pop(&mut self, backlog: &mut Bytes) -> Option<Waiting<P>> {
        let head = self.packets.pop_front()?;
        self.bytes -= head.size.0;
        backlog.0 -= head.size.0;
        Some(head)
    }
}
