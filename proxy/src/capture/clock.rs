//! Turns the kernel's capture timestamps, which follow the wall clock, into monotonic time.

use std::time::{Duration, Instant, SystemTime};

/// A wall-clock time, as the time since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub Duration);

/// The time as the gateway sees it. It never runs backward or ahead of the real time, however the
/// wall clock is stepped.
pub struct Clock {
    reading: Reading,
    latest: Instant,
}

/// Both clocks, read together.
struct Reading {
    wall: Timestamp,
    monotonic: Instant,
}

impl Clock {
    pub fn new() -> Self {
        let reading = Reading::take();
        let latest = reading.monotonic;
        Self { reading, latest }
    }

    /// The latest time handed out.
    pub fn now(&self) -> Instant {
        self.latest
    }

    /// Reads the real clocks, without moving this one.
    pub fn read(&mut self) -> Instant {
        self.reading = Reading::take();
        self.reading.monotonic
    }

    /// Moves on to a reading. Call it once every frame from before then is handled.
    pub fn catch_up(&mut self, reading: Instant) {
        self.latest = self.latest.max(reading);
    }

    /// Moves on to the time at which a frame was captured.
    #[inline]
    pub fn advance_to(&mut self, captured: Timestamp) -> Instant {
        if captured > self.reading.wall {
            self.read();
        }
        let age = self.reading.wall.0.saturating_sub(captured.0);
        if let Some(instant) = self.reading.monotonic.checked_sub(age) {
            self.latest = self.latest.max(instant);
        }
        self.latest
    }
}

impl Reading {
    fn take() -> Self {
        // In this order, a pause between the two can only make a frame seem later than it was.
        let wall = Timestamp(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let monotonic = Instant::now();
        Self { wall, monotonic }
    }
}

#[cfg(test)]
mod tests;
