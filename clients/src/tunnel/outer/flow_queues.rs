//! A queue for each inner flow, served in turn with new flows first, as in FQ-CoDel (RFC 8290).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::codel::Codel;
use crate::tunnel::flow::Flow;
use crate::tunnel::payload::{Payload, memory_cost};

/// The bytes that a flow sends in one turn: a full packet.
const QUANTUM: isize = 1500;

/// An idle flow keeps room for this many payloads.
const IDLE_CAPACITY: usize = 256;

#[derive(Default)]
pub(super) struct FlowQueues {
    queues: Vec<FlowQueue>,
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    size: usize,
}

#[derive(Default)]
struct FlowQueue {
    waiting: VecDeque<(Instant, Payload, Flow)>,
    size: usize,
    deficit: isize,
    /// Whether it is in the list of new or of old flows.
    is_listed: bool,
    codel: Codel,
}

pub(super) struct Dequeued {
    pub payload: Payload,
    pub flow: Flow,
    pub waited: Duration,
    /// Its flow's queue has stood for too long, so its sender should get a loss or a mark.
    pub is_congested: bool,
}

impl FlowQueues {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn push(&mut self, now: Instant, payload: Payload, flow: Flow) {
        if self.queues.len() <= flow.queue {
            self.queues.resize_with(flow.queue + 1, FlowQueue::default);
        }
        let queue = &mut self.queues[flow.queue];
        queue.size += memory_cost(&payload.bytes);
        self.size += memory_cost(&payload.bytes);
        queue.waiting.push_back((now, payload, flow));
        if !queue.is_listed {
            (queue.is_listed, queue.deficit) = (true, QUANTUM);
            self.new.push_back(flow.queue);
        }
    }

    pub fn pop(&mut self, now: Instant, rtt: Duration) -> Option<Dequeued> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let index = *list.front()?;
            let queue = &mut self.queues[index];
            if queue.deficit > 0
                && let Some((since, payload, flow)) = queue.waiting.pop_front()
            {
                queue.deficit -= payload.bytes.len().max(1) as isize;
                queue.size -= memory_cost(&payload.bytes);
                self.size -= memory_cost(&payload.bytes);
                let waited = now.saturating_duration_since(since);
                // The last payload is no standing queue, however slow the link.
                let sojourn = if queue.size > 0 {
                    waited
                } else {
                    Duration::ZERO
                };
                return Some(Dequeued {
                    is_congested: queue.codel.signals(now, sojourn, rtt),
                    payload,
                    flow,
                    waited,
                });
            }
            list.pop_front();
            if queue.deficit <= 0 {
                queue.deficit += QUANTUM;
                self.old.push_back(index);
            } else if is_new {
                // Otherwise a flow could stay new for ever, and starve the old ones (section 4.2).
                self.old.push_back(index);
            } else {
                queue.is_listed = false;
                queue.waiting.shrink_to(IDLE_CAPACITY);
            }
        }
    }

    /// Makes room for a payload of `flow` by dropping the newest of a longer queue. Returns the
    /// memory that this frees, or `None` if the flow's own queue is the longest.
    pub fn drop_for(&mut self, flow: Flow) -> Option<usize> {
        let listed = self.new.iter().chain(&self.old);
        let &longest = listed.max_by_key(|&&index| self.queues[index].size)?;
        if longest == flow.queue {
            return None;
        }
        let queue = &mut self.queues[longest];
        let freed = memory_cost(&queue.waiting.pop_back()?.1.bytes);
        queue.size -= freed;
        self.size -= freed;
        Some(freed)
    }
}
