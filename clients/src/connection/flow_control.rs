//! Auto-tuning of the flow control window (RFC 9000, section 4), capped per connection and endpoint.
//!
//! Only the connection's window moves. Streams have no limit of their own, so that there is one
//! number to tune and to account for.

use std::time::{Duration, Instant};

use super::{ByteCounter, MemoryAccount, Quic, Reservation};

/// The most that a connection buffers in each direction. A satellite link with its queue full has
/// 50 MB in flight, and a packet that is lost twice holds up three times that.
pub(crate) const MAX_WINDOW: u64 = 256 << 20;

/// The window when the pool is exhausted, and on a server that accepts no request bodies.
pub(crate) const MIN_WINDOW: u64 = 256 << 10;

/// A stream's limit, which no transfer reaches.
pub(crate) const UNLIMITED: u64 = 1 << 60;

/// The window before anything is measured, and the least while the pool has room. It holds any
/// first flight.
const INITIAL_WINDOW: u64 = 1 << 20;

/// The total of the receive windows of an endpoint's connections.
const POOL: u64 = 1 << 30;

/// A connection may take 1/SHARES of the unused pool, so that a single one can reach the cap.
const SHARES: u64 = POOL / MAX_WINDOW;

/// The window as a multiple of the bytes read in the last round trip. New credit takes a round trip
/// to have an effect, so this has to exceed the growth of the sender's slow start in that time.
const GAIN: u64 = 16;

/// MAX_DATA is sent once the limit would rise by this fraction of the window.
const MAX_DATA_DIVISOR: u64 = 8;

/// The window is recomputed each time this fraction of it has been read.
const UPDATE_DIVISOR: u64 = 64;

/// Shorter round trips are dominated by scheduling delay.
const MIN_ROUND: Duration = Duration::from_millis(1);

pub(crate) struct ReceiveWindow {
    /// The size, charged to the pool.
    reservation: Reservation,
    round_began: Instant,
    this_round: u64,
    last_round: u64,
    since_update: u64,
}

impl ReceiveWindow {
    /// The window that a new connection starts with, when `pool` counts those of the others.
    pub fn initial(pool: &ByteCounter) -> u64 {
        INITIAL_WINDOW.min(allowance(pool.get()))
    }

    pub(super) fn new(now: Instant, size: u64, pool: &ByteCounter) -> Self {
        let reservation = Reservation::new(MemoryAccount::new(pool));
        reservation.set(size);
        Self {
            reservation,
            round_began: now,
            this_round: 0,
            last_round: 0,
            since_update: 0,
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.reservation.len()
    }

    /// Follows the reading of `len` body bytes. A slow sink thus keeps the window small.
    pub(super) fn on_read(&mut self, now: Instant, len: u64, quic: &mut (impl Quic + ?Sized)) {
        self.since_update += len;
        if self.since_update < self.size() / UPDATE_DIVISOR {
            return;
        }
        let others = self.reservation.account().endpoint.get() - self.size();
        let wanted = GAIN * self.recent_deliveries(now, quic.rtt());
        let wanted = wanted.max(INITIAL_WINDOW).min(allowance(others));
        let credit = quic.receive_credit();
        quic.set_receive_window(wanted, wanted >= credit + wanted / MAX_DATA_DIVISOR);
        self.reservation.set(wanted.max(credit));
    }

    /// What was read in this round trip and the one before: never less than in the last whole one.
    fn recent_deliveries(&mut self, now: Instant, rtt: Duration) -> u64 {
        if now.saturating_duration_since(self.round_began) >= rtt.max(MIN_ROUND) {
            self.last_round = std::mem::take(&mut self.this_round);
            self.round_began = now;
        }
        self.this_round += std::mem::take(&mut self.since_update);
        self.last_round + self.this_round
    }
}

fn allowance(others: u64) -> u64 {
    MIN_WINDOW.max(POOL.saturating_sub(others) / SHARES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_connections_stay_within_the_pool_and_give_it_back() {
        let (now, pool) = (Instant::now(), ByteCounter::default());
        let greedy = |_| ReceiveWindow::new(now, allowance(pool.get()), &pool);
        let windows: Vec<_> = (0..1024).map(greedy).collect();
        assert_eq!(windows[0].size(), MAX_WINDOW);
        assert!(pool.get() <= POOL + 1024 * MIN_WINDOW);
        assert_eq!(ReceiveWindow::initial(&pool), MIN_WINDOW);
        drop(windows);
        assert_eq!(ReceiveWindow::initial(&pool), INITIAL_WINDOW);
    }
}
