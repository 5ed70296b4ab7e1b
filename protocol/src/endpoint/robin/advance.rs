//! ACK reduction (Sidekick, sections 2.3 and 5.2): packets that have passed a proxy near the
//! receiver need no longer count against the congestion window.
//!
//! That holds only while the last hop neither loses nor queues them, which the peer's own ACKs show.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::endpoint::path::Path;

/// The last hop is short while it takes under this part of the least round trip.
const LAST_HOP_DIVISOR: u32 = 4;
/// What the receiver's scheduler may add to it.
const JITTER: Duration = Duration::from_millis(2);
/// Consecutive samples needed to classify the hop as short or long. A single one may only reflect a
/// change in the queue before the proxy.
const STREAK: i8 = 2;
/// Packets that must cross the last hop without loss before the advance resumes. Each fallback
/// doubles the number, so the advance soon stays off on a hop that keeps losing packets.
const INITIAL_HOLD_DOWN: u64 = 256;
const MAX_HOLD_DOWN: u64 = 1 << 16;
/// Bounds the list if the peer stops acknowledging.
const MAX_PASSED: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct WindowAdvance {
    /// Number and size of the packets that the proxy has and the peer has not acknowledged.
    passed: VecDeque<(u64, u16)>,
    bytes: usize,
    /// Packets below this are acknowledged or listed already.
    next: u64,
    near_rtt: Option<Duration>,
    /// Positive for short samples of the last hop in a row, negative for long ones.
    streak: i8,
    state: State,
    hold_down: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Waits for a short last hop, and for so many more packets to cross it.
    Watching(u64),
    Advancing,
}

impl WindowAdvance {
    pub(super) fn new() -> Self {
        Self {
            passed: VecDeque::new(),
            bytes: 0,
            next: 0,
            near_rtt: None,
            streak: 0,
            state: State::Watching(0),
            hold_down: INITIAL_HOLD_DOWN,
        }
    }

    /// The bytes to take out of flight, while the last hop is short and loses nothing.
    pub(super) fn bytes(&self) -> Option<usize> {
        (self.state == State::Advancing).then_some(self.bytes)
    }

    pub(super) fn on_near_sample(&mut self, rtt: Duration) {
        self.near_rtt = Some(rtt);
    }

    pub(super) fn on_passed(&mut self, number: u64, size: u16) {
        if number >= self.next && self.passed.len() < MAX_PASSED {
            self.next = number + 1;
            self.passed.push_back((number, size));
            self.bytes += usize::from(size);
        }
    }

    /// An ACK's ranges come lowest first, so a listed packet below one was lost on the last hop.
    /// Says whether that ended the advance.
    pub(super) fn on_acknowledged(&mut self, numbers: &Range<u64>) -> bool {
        self.next = self.next.max(numbers.end);
        let mut lost = false;
        while let Some(&(number, size)) = self.passed.front()
            && number < numbers.end
        {
            self.passed.pop_front();
            self.bytes -= usize::from(size);
            lost |= number < numbers.start;
            if let State::Watching(left) = &mut self.state {
                *left = left.saturating_sub(1);
            }
        }
        lost && self.fall_back()
    }

    /// Compares a round trip to the peer with the newest to the proxy, and says whether that ended
    /// the advance.
    pub(super) fn on_rtt_sample(&mut self, rtt: Duration, path: &Path) -> bool {
        let Some(near) = self.near_rtt else {
            return false;
        };
        let limit = (path.min_rtt() / LAST_HOP_DIVISOR).max(JITTER);
        self.streak = if rtt.saturating_sub(near) <= limit {
            (self.streak + 1).clamp(1, STREAK)
        } else {
            (self.streak - 1).clamp(-STREAK, -1)
        };
        if self.state == State::Watching(0) && self.streak == STREAK {
            self.state = State::Advancing;
        }
        self.state == State::Advancing && self.streak == -STREAK && self.fall_back()
    }

    fn fall_back(&mut self) -> bool {
        let was_advancing = self.state == State::Advancing;
        if was_advancing {
            self.hold_down = (2 * self.hold_down).min(MAX_HOLD_DOWN);
        }
        self.state = State::Watching(self.hold_down);
        was_advancing
    }
}
