//! The link model. It does no I/O, so the simulator and real runs carry their packets on the same
//! code.
//!
//! A packet waits in the queue, takes its turn at the link's rate, may be lost, and arrives after
//! the delay. A lost packet has used its share of the link, as it does on a radio.

mod capacity;
mod codel;
mod ecn;
mod flow_queues;
mod interruptions;
mod loss;
mod medium;
mod policer;
mod queue;
mod spec;
mod trace;
mod wifi;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use self::capacity::Capacity;
pub use self::ecn::EcnHandling;
pub(crate) use self::ecn::HasEcn;
use self::ecn::Marker;
use self::flow_queues::FlowQueues;
pub(crate) use self::interruptions::Interruptions;
use self::loss::Loss;
pub(crate) use self::medium::Medium;
use self::policer::Policer;
use self::queue::Queue;
pub use self::spec::{Direction, Discipline, LinkSpec, QueueSize};
pub use self::trace::Trace;
pub use self::wifi::Wifi;
use sidekick_units::{Bytes, Share};

/// One direction of a link, carrying packets of any type.
#[derive(Debug)]
pub struct Link<P> {
    spec: LinkSpec,
    bottleneck: Bottleneck<P>,
    loss: Loss,
    marker: Marker<P>,
    seed: u64,
    /// Set by the path, or else at the first packet.
    interruptions: Option<Interruptions>,
    rng: Rng,
    /// Sorted by time of arrival.
    in_flight: VecDeque<(Instant, P)>,
    /// Jitter never lets a packet arrive before this.
    last_arrival: Option<Instant>,
    /// Packets that were queued and then dropped or lost, if anybody has asked for them.
    late_drops: Option<Vec<(P, Fate)>>,
    stats: LinkStats,
}

/// What holds the traffic to the link's rate.
#[derive(Debug)]
enum Bottleneck<P> {
    Fifo(Queue),
    FlowQueues(FlowQueues<(P, Exposure)>),
    Policer(Policer),
}

/// Whether a packet can be lost at random. A full queue, a handover or an outage drops either kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exposure {
    /// The packet can be lost at random.
    Lossy,
    /// The packet's flow is exempt from random loss.
    Exempt,
}

/// What a link does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It will arrive. Under CoDel or flow queuing it has only been queued, and may yet be dropped
    /// or lost.
    Carried,
    /// The queue had no room for it.
    QueueDrop,
    /// It was lost at random, in a handover or an outage, or for its ECN codepoint.
    RandomDrop,
}

/// Counts for one direction of a link, over all its flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkStats {
    /// Packets offered to the link.
    pub packets: u64,
    /// Packets that the queue dropped.
    pub queue_drops: u64,
    /// Packets lost at random.
    pub random_drops: u64,
    /// Packets lost in a handover or an outage.
    #[serde(default)]
    pub outage_drops: u64,
    /// Packets that the queue marked CE in place of dropping them.
    #[serde(default)]
    pub ce_marks: u64,
    /// Packets dropped for being ECN-capable.
    #[serde(default)]
    pub ecn_drops: u64,
}

impl<P: Clone> Link<P> {
    /// One direction of `spec`, on a path whose bandwidth-delay product is `bdp`.
    pub fn new(spec: &LinkSpec, direction: Direction, bdp: Bytes, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let rate = spec.rate_toward(direction);
        let limit = spec.queue_bytes(rate, bdp);
        let (capacity, queue_rng) = (Capacity::new(spec, direction, !seed), rng.fork());
        let bottleneck = match spec.discipline {
            Discipline::Policer => Bottleneck::Policer(Policer::new(rate, limit)),
            Discipline::Codel | Discipline::Fq | Discipline::FqCodel => {
                Bottleneck::FlowQueues(FlowQueues::new(capacity, limit, spec.discipline))
            }
            Discipline::TailDrop | Discipline::Red | Discipline::HalfFull => {
                Bottleneck::Fifo(Queue::new(capacity, limit, spec.discipline, queue_rng))
            }
        };
        Self {
            spec: spec.clone(),
            bottleneck,
            loss: Loss::new(spec.loss_toward(direction), spec.burst, rng.fork()),
            marker: Marker::none(),
            seed,
            interruptions: None,
            rng,
            in_flight: VecDeque::new(),
            last_arrival: None,
            late_drops: None,
            stats: LinkStats::default(),
        }
    }

    /// Makes it follow its `ecn` key, which needs packets that have the field.
    pub(crate) fn with_ecn(mut self) -> Self
    where
        P: HasEcn,
    {
        self.marker = Marker::new(self.spec.ecn);
        self
    }

    /// Offers a packet whose `size` includes its IP and UDP headers.
    pub fn send(&mut self, now: Instant, packet: P, size: Bytes, exposure: Exposure) -> Fate {
        self.send_in_flow(now, (), packet, size, exposure)
    }

    /// As [`send`](Self::send), with the 5-tuple or other key that flow queuing sorts it by.
    pub fn send_in_flow(
        &mut self,
        now: Instant,
        flow: impl Hash,
        mut packet: P,
        size: Bytes,
        exposure: Exposure,
    ) -> Fate {
        let (start, seed) = (now, self.seed);
        self.interruptions
            .get_or_insert(Interruptions { start, seed });
        self.dequeue_until(now);
        let departure = match &mut self.bottleneck {
            Bottleneck::Fifo(queue) => queue.admit(now, size, || self.marker.mark(&mut packet)),
            Bottleneck::Policer(policer) => policer.conforms(now, size).then_some(now),
            Bottleneck::FlowQueues(queues) => {
                let mut hasher = DefaultHasher::new();
                flow.hash(&mut hasher);
                let queued = queues.enqueue(now, hasher.finish(), (packet, exposure), size);
                self.dequeue_until(now);
                // Random loss is decided when the packet leaves, so that bursts follow the wire.
                return self.count_offered(queued, Exposure::Exempt);
            }
        };
        match (departure, self.count_offered(departure.is_some(), exposure)) {
            (Some(departure), Fate::Carried) => match self.carry(departure, packet) {
                Ok(()) => Fate::Carried,
                Err(_) => Fate::RandomDrop,
            },
            (_, fate) => fate,
        }
    }

    /// When the next packet arrives. Under CoDel or flow queuing it is the earliest that one can.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let waiting = match &self.bottleneck {
            Bottleneck::FlowQueues(queues) => queues.next_turn(),
            Bottleneck::Fifo(_) | Bottleneck::Policer(_) => None,
        };
        let waiting = waiting.map(|turn| turn + self.spec.delay);
        let in_flight = self.in_flight.front().map(|(arrival, _)| *arrival);
        in_flight.into_iter().chain(waiting).min()
    }

    /// The next packet that has arrived by `now`.
    pub fn poll_arrival(&mut self, now: Instant) -> Option<P> {
        self.dequeue_until(now);
        if self.in_flight.front()?.0 > now {
            return None;
        }
        self.in_flight.pop_front().map(|(_, packet)| packet)
    }

    /// What the queue holds at `now`. Under CoDel or flow queuing it is what the queue held when a
    /// packet was last offered or polled for.
    pub fn backlog(&self, now: Instant) -> Bytes {
        match &self.bottleneck {
            Bottleneck::Fifo(queue) => queue.backlog(now),
            Bottleneck::FlowQueues(queues) => queues.backlog(),
            Bottleneck::Policer(_) => Bytes(0),
        }
    }

    /// The counts so far.
    pub fn stats(&self) -> LinkStats {
        LinkStats {
            ce_marks: self.marker.marks,
            ..self.stats
        }
    }

    pub(crate) fn set_interruptions(&mut self, interruptions: Interruptions) {
        self.interruptions = Some(interruptions);
    }

    /// The packets that were reported as carried and then were not. They are kept only from the
    /// first call on.
    pub(crate) fn take_late_drops(&mut self) -> Vec<(P, Fate)> {
        self.late_drops.replace(Vec::new()).unwrap_or_default()
    }

    /// Sends on the waiting packets whose turn has come by `now`.
    fn dequeue_until(&mut self, now: Instant) {
        while let Bottleneck::FlowQueues(queues) = &mut self.bottleneck {
            let next = queues.dequeue(now, |(packet, _)| self.marker.mark(packet));
            for (packet, _) in std::mem::take(&mut queues.dropped) {
                self.stats.queue_drops += 1;
                self.keep_late_drop(packet, Fate::QueueDrop);
            }
            let Some((departure, (packet, exposure))) = next else {
                break;
            };
            self.propagate(departure, packet, exposure);
        }
    }

    /// Takes a packet that has already left a queue the rest of the way.
    pub(crate) fn propagate(&mut self, departure: Instant, packet: P, exposure: Exposure) {
        if self.is_lost_at_random(exposure) {
            self.keep_late_drop(packet, Fate::RandomDrop);
        } else if let Err(packet) = self.carry(departure, packet) {
            self.keep_late_drop(packet, Fate::RandomDrop);
        }
    }

    fn keep_late_drop(&mut self, packet: P, fate: Fate) {
        if let Some(drops) = &mut self.late_drops {
            drops.push((packet, fate));
        }
    }

    /// Counts a packet that was `queued` or not, and decides whether it is lost at random.
    fn count_offered(&mut self, queued: bool, exposure: Exposure) -> Fate {
        self.stats.packets += 1;
        if !queued {
            self.stats.queue_drops += 1;
            return Fate::QueueDrop;
        }
        if self.is_lost_at_random(exposure) {
            return Fate::RandomDrop;
        }
        Fate::Carried
    }

    fn is_lost_at_random(&mut self, exposure: Exposure) -> bool {
        let is_lost = exposure == Exposure::Lossy && self.loss.is_lost();
        self.stats.random_drops += u64::from(is_lost);
        is_lost
    }

    /// Gives the packet back if it leaves during a handover or an outage, or is dropped for its
    /// codepoint.
    fn carry(&mut self, departure: Instant, mut packet: P) -> Result<(), P> {
        if !self.marker.pass(&mut packet) {
            self.stats.ecn_drops += 1;
            return Err(packet);
        }
        let extra_delay = match self.interruptions {
            Some(interruptions) => interruptions.extra_delay(&self.spec, departure),
            None => Some(Duration::ZERO),
        };
        let Some(extra_delay) = extra_delay else {
            self.stats.outage_drops += 1;
            return Err(packet);
        };
        let arrival = self.arrival(departure + extra_delay);
        if self.happens(self.spec.duplicate) {
            self.schedule(arrival, packet.clone());
        }
        self.schedule(arrival, packet);
        Ok(())
    }

    fn arrival(&mut self, departure: Instant) -> Instant {
        let jittered = departure + self.spec.delay + self.spec.jitter.mul_f64(self.rng.f64());
        let in_order = self
            .last_arrival
            .map_or(jittered, |last| last.max(jittered));
        self.last_arrival = Some(in_order);
        let held = if self.happens(self.spec.reorder) {
            self.spec.reorder_delay
        } else {
            Duration::ZERO
        };
        in_order + held
    }

    fn schedule(&mut self, arrival: Instant, packet: P) {
        let place = self.in_flight.partition_point(|(at, _)| *at <= arrival);
        self.in_flight.insert(place, (arrival, packet));
    }

    fn happens(&mut self, chance: Share) -> bool {
        self.rng.f64() < chance.0
    }
}
