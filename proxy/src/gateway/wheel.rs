//! A timer wheel with one timer for each session. Setting, moving and firing take constant time.
//!
//! A timer beyond the fine level waits in the coarse one, and moves down as its time nears.

use std::time::{Duration, Instant};

/// The unit of times on the wire. A timer fires less than this late, and never early.
const TICK_MICROS: u64 = 64;
/// The fine level spans 65 ms and the coarse one 67 s, which outlasts an idle session.
const SLOTS: u64 = 1024;
const WORD: u64 = u64::BITS as u64;
const NONE: u32 = u32::MAX;

#[derive(Debug)]
pub(super) struct Wheel {
    origin: Instant,
    /// No timer is inserted before this tick.
    current: u64,
    /// The first timer in each slot: the fine level, then the coarse.
    heads: Box<[u32; 2 * SLOTS as usize]>,
    occupied: [u64; (2 * SLOTS / WORD) as usize],
    /// By session ID.
    timers: Vec<Timer>,
    /// No slot is due before this tick.
    next: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Timer {
    due: u64,
    before: u32,
    after: u32,
    /// Absent while the timer is not set.
    slot: Option<u16>,
}

impl Wheel {
    pub(super) const BYTES_PER_TIMER: usize = size_of::<Timer>();

    pub(super) fn new(origin: Instant) -> Self {
        Self {
            origin,
            current: 0,
            heads: Box::new([NONE; _]),
            occupied: [0; _],
            timers: Vec::new(),
            next: None,
        }
    }

    /// Sets the timer, unless it is already set for an earlier time.
    pub(super) fn fire_by(&mut self, id: u32, deadline: Instant) {
        const UNSET: Timer = Timer {
            due: 0,
            before: NONE,
            after: NONE,
            slot: None,
        };
        if self.timers.len() <= id as usize {
            self.timers.resize(id as usize + 1, UNSET);
        }
        let since = deadline.saturating_duration_since(self.origin);
        let due = (since.as_nanos() as u64).div_ceil(TICK_MICROS * 1000);
        let timer = self.timers[id as usize];
        if timer.slot.is_none() || due < timer.due {
            self.cancel(id);
            self.insert(id, due);
        }
    }

    pub(super) fn cancel(&mut self, id: u32) {
        let Some(timer) = self.timers.get_mut(id as usize) else {
            return;
        };
        let (Some(slot), Timer { before, after, .. }) = (timer.slot.take(), *timer) else {
            return;
        };
        match before {
            NONE => self.heads[usize::from(slot)] = after,
            _ => self.timers[before as usize].after = after,
        }
        if after != NONE {
            self.timers[after as usize].before = before;
        } else if before == NONE {
            self.occupied[usize::from(slot) / WORD as usize] &= !(1 << (u64::from(slot) % WORD));
        }
    }

    /// When [`pop`](Self::pop) next has work, which may only be to move timers down.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        Some(self.origin + Duration::from_micros(self.next? * TICK_MICROS))
    }

    /// Unsets and returns a timer that is due.
    pub(super) fn pop(&mut self, now: Instant) -> Option<u32> {
        let now = now.saturating_duration_since(self.origin).as_micros() as u64 / TICK_MICROS;
        while let Some(tick) = self.next.filter(|&tick| tick <= now) {
            self.current = tick;
            let coarse = SLOTS + tick / SLOTS % SLOTS;
            while let Some(id) = self.head(coarse) {
                self.cancel(id);
                self.insert(id, self.timers[id as usize].due);
            }
            if let Some(id) = self.head(tick % SLOTS) {
                self.cancel(id);
                return Some(id);
            }
            let fine = self.first_occupied(0, tick);
            let coarse = self.first_occupied(SLOTS, tick / SLOTS);
            self.next = fine.into_iter().chain(coarse.map(|at| at * SLOTS)).min();
        }
        self.current = self.current.max(now);
        None
    }

    fn head(&self, slot: u64) -> Option<u32> {
        Some(self.heads[slot as usize]).filter(|&id| id != NONE)
    }

    fn insert(&mut self, id: u32, due: u64) {
        let (slot, tick) = if due < self.current + SLOTS {
            let tick = due.max(self.current);
            (tick % SLOTS, tick)
        } else {
            let turn = (due / SLOTS).min(self.current / SLOTS + SLOTS - 1);
            (SLOTS + turn % SLOTS, turn * SLOTS)
        };
        let after = std::mem::replace(&mut self.heads[slot as usize], id);
        if after != NONE {
            self.timers[after as usize].before = id;
        }
        self.timers[id as usize] = Timer {
            due,
            before: NONE,
            after,
            slot: Some(slot as u16),
        };
        self.occupied[(slot / WORD) as usize] |= 1 << (slot % WORD);
        self.next = Some(self.next.map_or(tick, |next| next.min(tick)));
    }

    /// The first step from `from` on whose slot, in the level that starts at `level`, has a timer.
    fn first_occupied(&self, level: u64, from: u64) -> Option<u64> {
        let mut step = from;
        while step < from + SLOTS {
            let word = self.occupied[((level + step % SLOTS) / WORD) as usize] >> (step % WORD);
            if word != 0 {
                return Some(step + u64::from(word.trailing_zeros()));
            }
            step += WORD - step % WORD;
        }
        None
    }
}

#[cfg(test)]
mod tests;
