//! Measures the link's loss, and chooses the code from it.
//!
//! With loss p in runs of mean length b, and r symbols a segment, the mean wait for a symbol is
//! p (2b - 1) / (2 (r - p)²) segments. The rate is the r at which that wait is affordable.

use std::time::Duration;

use sidekick_coding::MAX_WINDOW;

/// Datagrams over which loss is averaged: at 1% that is about twenty losses.
const MEMORY: f64 = 2000.0;
/// A hold costs most in slow start, so the meter starts as if it had seen this loss.
const ASSUMED_LOSS: f64 = 0.02;
const ASSUMED_DATAGRAMS: f64 = 25.0;
/// Under this loss, holds are too rare to be worth symbols.
const CLEAN: f64 = 0.001;
/// A longer run is an outage, which no affordable code covers. Only this much of it counts.
const LONGEST_RUN: u32 = 12;
/// Over a shorter round trip, a retransmission comes about as soon as a symbol.
const SHORT_RTT: Duration = Duration::from_millis(10);

/// With no queue a hold idles the link, so only this share of the round trip is affordable.
const HOLD_SHARE: f64 = 0.02;
/// The least wait that is aimed for, in segments.
const MIN_HOLD: f64 = 3.0;
/// Behind a queue a symbol displaces a payload, so this share of the queue is affordable too.
const QUEUE_SHARE: f64 = 0.25;
/// A queue of this many round trips keeps the link busy through a retransmission.
const UNCODED_QUEUE: f64 = 0.5;
const MAX_RATE: f64 = 0.5;
/// A backlog of losses outlasts the window with a chance of about e to the minus twice this.
const SPARE_IN_WINDOW: f64 = 4.0;
const MIN_WINDOW: f64 = 32.0;

/// The loss among the datagrams that one connection sends.
#[derive(Clone, Copy, Debug)]
pub(in crate::tunnel) struct LossMeter {
    datagrams: f64,
    lost: f64,
    runs: f64,
    run: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Code {
    /// Symbols for each segment.
    pub rate: f64,
    pub window: usize,
    /// Symbols that follow the last segment before a pause.
    pub tail: usize,
}

impl Default for LossMeter {
    fn default() -> Self {
        Self {
            datagrams: ASSUMED_DATAGRAMS,
            lost: ASSUMED_LOSS * ASSUMED_DATAGRAMS,
            runs: ASSUMED_LOSS * ASSUMED_DATAGRAMS,
            run: 0,
        }
    }
}

impl LossMeter {
    pub fn record(&mut self, is_lost: bool) {
        self.run = if is_lost {
            self.run.saturating_add(1)
        } else {
            0
        };
        if self.run > LONGEST_RUN {
            return;
        }
        let kept = 1.0 - 1.0 / MEMORY;
        self.datagrams = kept * self.datagrams + 1.0;
        self.lost = kept * self.lost + f64::from(is_lost);
        self.runs = kept * self.runs + f64::from(self.run == 1);
    }

    /// `None` where retransmission does as well. `in_flight` is in segments, and `queued` is the
    /// delay of the tunnel's queue and the path's.
    pub(super) fn code(&self, rtt: Duration, in_flight: usize, queued: Duration) -> Option<Code> {
        let loss = self.lost / self.datagrams;
        if loss < CLEAN || rtt < SHORT_RTT {
            return None;
        }
        let burst = self.lost / self.runs;
        let (spread, queue) = (2.0 * burst - 1.0, queued.div_duration_f64(rtt));
        let hold = (in_flight as f64 * (HOLD_SHARE + QUEUE_SHARE * queue)).max(MIN_HOLD);
        let spare = (loss * spread / (2.0 * hold)).sqrt();
        let rate = ((loss + spare) / (1.0 - loss)).min(MAX_RATE);
        let window = (SPARE_IN_WINDOW * spread / spare).clamp(MIN_WINDOW, MAX_WINDOW as f64);
        Some(Code {
            rate: if queue < UNCODED_QUEUE { rate } else { 0.0 },
            window: window as usize,
            tail: (burst + rate * MIN_WINDOW / 4.0).round() as usize,
        })
    }
}
