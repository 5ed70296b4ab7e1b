//! Recognises a handover or a fade: the link was silent for as long as the lost packets would have
//! taken. A queue that overflows keeps delivering.

use std::time::{Duration, Instant};

/// A shorter run is an ordinary burst.
const MIN_PACKETS: f64 = 8.0;
/// The loss and the packets that the silence had room for agree within this factor.
const TOLERANCE: f64 = 3.0;
/// News of the loss follows the silence within this many round trips.
const NEWS_ROUNDS: u32 = 2;
/// Long runs that come more often than once in this many round trips follow the sender's bursts.
const SPACING_ROUNDS: u32 = 4;

#[derive(Debug, Default)]
pub(super) struct Outages {
    heard: Option<Instant>,
    silence: Option<Span>,
    /// The last outage, and the further packets that it can account for.
    last: Option<Span>,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    at: Instant,
    packets: f64,
}

impl Outages {
    /// Notes any arrival. `rate` is in packets a second.
    pub(super) fn on_heard(&mut self, now: Instant, rate: f64, rtt: Duration) {
        let before = self.heard.replace(now).unwrap_or(now);
        let packets = rate * now.saturating_duration_since(before).as_secs_f64();
        self.silence
            .take_if(|silence| now > silence.at + NEWS_ROUNDS * rtt);
        if packets > self.silence.map_or(0.0, |silence| silence.packets) {
            self.silence = Some(Span { at: now, packets });
        }
    }

    /// Whether an outage lost this run. A sender has no more than its `window` to lose.
    pub(super) fn explain(&mut self, now: Instant, lost: f64, window: f64, rtt: Duration) -> bool {
        if let Some(last) = &mut self.last
            && now < last.at + SPACING_ROUNDS * rtt
        {
            // News of one outage comes in several parts.
            last.packets -= lost;
            return now < last.at + rtt / 4 && last.packets >= 0.0;
        }
        let room = self.silence.map_or(0.0, |silence| silence.packets);
        let least = MIN_PACKETS.max(room.min(window) / TOLERANCE);
        let is_outage = (least..=TOLERANCE * room).contains(&lost);
        self.last = is_outage.then_some(Span {
            at: now,
            packets: TOLERANCE * room - lost,
        });
        is_outage
    }
}
