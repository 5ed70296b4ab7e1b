//! A radio channel that the two directions of a link contend for, by 802.11's distributed
//! coordination function.
//!
//! Each end is a station. It waits for the medium to be idle, counts down a random backoff, and
//! sends. Two that start in the same slot collide, double their windows and try again.

use std::collections::VecDeque;
use std::time::Instant;

use fastrand::Rng;
use sidekick_units::Bytes;

use super::wifi::{Timing, Wifi};
use super::{Direction, Exposure, Fate, Link, LinkSpec};

/// The standard's bound on a contention window, in slots.
const MAX_WINDOW: u32 = 1023;

/// Takes the place of the queues and rates of a link's two directions, which keep their loss,
/// delay and counts.
#[derive(Debug)]
pub(crate) struct Medium<P> {
    timing: Timing,
    /// Up, then down, as are the links in every call.
    stations: [Station<P>; 2],
    queue_limit: Bytes,
    /// When the first slot after the last transmission begins.
    slots_from: Option<Instant>,
    rng: Rng,
}

#[derive(Debug)]
struct Station<P> {
    /// A packet that will be lost at random is absent, and still uses the air.
    queue: VecDeque<(Bytes, Option<P>)>,
    backlog: Bytes,
    /// The slot in which it sends, if it has a packet by then.
    backoff: u64,
    window: u32,
}

impl<P: Clone> Medium<P> {
    pub(crate) fn new(wifi: Wifi, spec: &LinkSpec, bdp: Bytes, seed: u64) -> Self {
        let timing = wifi.timing(spec.rate);
        Self {
            timing,
            stations: [(); 2].map(|()| Station {
                queue: VecDeque::new(),
                backlog: Bytes(0),
                backoff: 0,
                window: timing.min_window,
            }),
            queue_limit: spec.queue_bytes(spec.rate, bdp),
            slots_from: None,
            rng: Rng::with_seed(seed),
        }
    }

    /// Queues a packet. Transmissions that begin before `now` must have been run.
    pub(crate) fn send(
        &mut self,
        now: Instant,
        (direction, link): (Direction, &mut Link<P>),
        packet: P,
        size: Bytes,
        exposure: Exposure,
    ) -> Fate {
        let index = direction as usize;
        let has_room = self.stations[index].backlog.0 + size.0 <= self.queue_limit.0;
        let fate = link.count_offered(has_room, exposure);
        if has_room {
            if self.stations[index].queue.is_empty() {
                self.wake(now, index);
            }
            let station = &mut self.stations[index];
            station.backlog.0 += size.0;
            station
                .queue
                .push_back((size, (fate == Fate::Carried).then_some(packet)));
        }
        fate
    }

    /// When the next transmission begins.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let wait = self.timing.slot().as_nanos() as u64 * self.next_slot()?;
        Some(self.slots_from? + std::time::Duration::from_nanos(wait))
    }

    /// Runs the transmissions that begin by `now`, and hands what they carry to `links`.
    pub(crate) fn run(&mut self, now: Instant, links: &mut [Link<P>]) {
        while let Some(start) = self.poll_timeout().filter(|&start| start <= now) {
            self.transmit(start, links);
        }
    }

    pub(crate) fn backlogs(&self) -> [Bytes; 2] {
        self.stations.each_ref().map(|station| station.backlog)
    }

    fn next_slot(&self) -> Option<u64> {
        let waiting = self.stations.iter().filter(|s| !s.queue.is_empty());
        waiting.map(|station| station.backoff).min()
    }

    /// A station whose backoff ran out while it had nothing to send takes the next slot of an idle
    /// medium, and backs off afresh from a busy one.
    fn wake(&mut self, now: Instant, index: usize) {
        let from = *self.slots_from.get_or_insert(now);
        let station = &mut self.stations[index];
        if now + self.timing.idle() < from && station.backoff == 0 {
            station.backoff = self.rng.u32(..=station.window).into();
        }
        let idle = now.saturating_duration_since(from).as_nanos();
        let next = idle.div_ceil(self.timing.slot().as_nanos()) as u64;
        station.backoff = station.backoff.max(next);
    }

    fn transmit(&mut self, start: Instant, links: &mut [Link<P>]) {
        let slot = self.next_slot().expect("a transmission is due");
        let sends = |station: &Station<P>| !station.queue.is_empty() && station.backoff == slot;
        let collides = self.stations.iter().all(sends);
        let mut end = start;
        for (station, link) in self.stations.iter_mut().zip(links) {
            if !sends(station) {
                station.backoff = station.backoff.saturating_sub(slot);
                continue;
            }
            let sizes = station.queue.iter().map(|(size, _)| *size);
            let (packets, air) = self.timing.transmission(sizes);
            end = end.max(start + air);
            if collides {
                station.window = (2 * station.window + 1).min(MAX_WINDOW);
            } else {
                station.window = self.timing.min_window;
                station.deliver(packets, end, link);
            }
            station.backoff = self.rng.u32(..=station.window).into();
        }
        self.slots_from = Some(end + self.timing.reply() + self.timing.idle());
    }
}

impl<P: Clone> Station<P> {
    fn deliver(&mut self, packets: usize, at: Instant, link: &mut Link<P>) {
        for (size, packet) in self.queue.drain(..packets) {
            self.backlog.0 -= size.0;
            if let Some(packet) = packet {
                link.propagate(at, packet, Exposure::Exempt);
            }
        }
    }
}

#[cfg(test)]
mod tests;
