//! BBR's model of the path: its rate, its least round-trip time and its random loss.

use std::time::{Duration, Instant};

use crate::delivery::Delivery;
use crate::filter::{AckBursts, RecentMax};

/// Longer than a cycle of probing, so that one probe's sample lasts until the next.
const RATE_ROUNDS: usize = 10;
/// How long a least round-trip time is trusted.
const MIN_RTT_LIFE: Duration = Duration::from_secs(10);
/// Keeps rates finite where the round trip is too short to measure.
const SHORTEST_RTT: Duration = Duration::from_micros(10);
/// The path is slow while this many rounds deliver under `FALLEN_SHARE` of the estimate, at over
/// twice the least round-trip time.
const FALLEN_ROUNDS: usize = 2;
const FALLEN_SHARE: f64 = 0.75;
/// Capacity has fallen once the path stays slow for this long. A radio's fades are shorter, and to
/// forget the rate in each would leave the link idle after it.
const LONGEST_FADE: Duration = Duration::from_secs(1);
/// Packets over which loss is averaged: at 10% that is within about a point.
const LOSS_MEMORY: f64 = 500.0;
/// The share of the loss that is made up for. Under one, so that loss which the making up itself
/// causes dies away.
const LOSS_MADE_UP: f64 = 0.9;
/// No more than a probe's drain takes away again.
const MAX_LOSS: f64 = 0.2;

#[derive(Debug, Default)]
pub(super) struct Model {
    delivered: RecentMax<RATE_ROUNDS>,
    /// A round has begun, and has yet to bring a sample that counts.
    round_due: bool,
    slow_since: Option<Instant>,
    /// Since when every round has had a standing queue.
    standing_since: Option<Instant>,
    /// Since when the queue has been longer than our window alone can make it.
    queued_since: Option<Instant>,
    min_rtt: Option<(Duration, Instant)>,
    round_min_rtt: Option<Duration>,
    last_round_min_rtt: Duration,
    bursts: AckBursts,
    loss: f64,
}

impl Model {
    /// Packets a second that arrive.
    pub(super) fn delivery_rate(&self) -> f64 {
        self.delivered.get()
    }

    /// Packets a second to send, so that `delivery_rate` arrive.
    pub(super) fn sending_rate(&self) -> f64 {
        self.delivery_rate() / (1.0 - (LOSS_MADE_UP * self.loss).min(MAX_LOSS))
    }

    pub(super) fn min_rtt(&self) -> Duration {
        self.min_rtt.map_or(SHORTEST_RTT, |(rtt, _)| rtt)
    }

    /// The bandwidth-delay product, in packets.
    pub(super) fn bdp(&self) -> f64 {
        self.sending_rate() * self.min_rtt().as_secs_f64()
    }

    pub(super) fn ack_burst(&self) -> f64 {
        self.bursts.packets()
    }

    /// Whether every sample of the last round was over a quarter above the least.
    pub(super) fn has_standing_queue(&self) -> bool {
        self.last_round_min_rtt > self.min_rtt() + self.min_rtt() / 4
    }

    /// Whether that queue has stood for longer than a radio's fade would explain.
    pub(super) fn has_lasting_queue(&self, now: Instant) -> bool {
        self.standing_since
            .is_some_and(|at| now >= at + LONGEST_FADE)
    }

    /// Whether every sample of the last round was over twice the least.
    pub(super) fn has_deep_queue(&self) -> bool {
        self.last_round_min_rtt > 2 * self.min_rtt()
    }

    pub(super) fn min_rtt_is_stale(&self, now: Instant) -> bool {
        let age = |at| now.saturating_duration_since(at);
        self.min_rtt.is_some_and(|(_, at)| age(at) > MIN_RTT_LIFE)
            || self
                .queued_since
                .is_some_and(|at| age(at) > 2 * LONGEST_FADE)
    }

    pub(super) fn set_min_rtt(&mut self, now: Instant, rtt: Duration) {
        self.min_rtt = Some((rtt.max(SHORTEST_RTT), now));
        self.queued_since = None;
    }

    /// `held_back` says that the sender, not the path, may have set the rate.
    pub(super) fn on_acked(&mut self, delivery: &Delivery, held_back: bool, window: f64) {
        let rtt = delivery.rtt.latest;
        if self.min_rtt.is_none_or(|(min, _)| rtt <= min) {
            self.set_min_rtt(delivery.now, rtt);
        }
        if delivery.starts_round {
            self.last_round_min_rtt = self.round_min_rtt.take().unwrap_or(rtt);
            self.round_due = true;
            let since = |earlier: Option<Instant>| earlier.unwrap_or(delivery.now);
            self.standing_since = self
                .has_standing_queue()
                .then(|| since(self.standing_since));
            self.queued_since = self.has_deep_queue().then(|| since(self.queued_since));
        }
        self.round_min_rtt = Some(self.round_min_rtt.map_or(rtt, |min| min.min(rtt)));
        match delivery.rate {
            Some(rate) if !held_back || rate > self.delivery_rate() => {
                self.add_rate(delivery.now, rate)
            }
            _ => {}
        }
        self.bursts.on_acked(delivery, self.delivery_rate(), window);
    }

    /// Averages in the fate of `packets`. Loss from behind a queue is not taken for random.
    pub(super) fn count(&mut self, packets: f64, lost: bool) {
        let random = f64::from(lost && !self.has_standing_queue());
        self.loss += (random - self.loss) * (packets / LOSS_MEMORY).min(1.0);
    }

    fn add_rate(&mut self, now: Instant, rate: f64) {
        if std::mem::take(&mut self.round_due) {
            // A queue stretches the rounds, so waiting out all ten would take many seconds.
            let recent = self.delivered.of_last(FALLEN_ROUNDS);
            let is_slow = recent < FALLEN_SHARE * self.delivery_rate() && self.has_deep_queue();
            if is_slow {
                // The queue may be our own, so it would spoil a new measure of the least.
                self.queued_since = None;
            }
            self.slow_since = is_slow.then(|| self.slow_since.unwrap_or(now));
            if self.slow_since.is_some_and(|at| now >= at + LONGEST_FADE) {
                self.delivered.keep_last(FALLEN_ROUNDS);
            }
            self.delivered.next_round();
        }
        self.delivered.add(rate);
    }
}
