use std::time::{Duration, Instant};

use crate::{Ack, Algorithm, Cause, Controller, Loss, Rtt, Settings, SlowStartKind, TunnelReport};

const RTT: Duration = Duration::from_millis(150);
const TUNNEL_RTT: Duration = Duration::from_millis(40);
/// 150 packets of 1,000 bytes each round trip.
const RATE: u64 = 1_000_000;
const FLIGHT: usize = 150_000;
/// One packet each round trip.
const INCREASE: f64 = 1000.0 / 0.15;

struct Sender {
    controller: Controller,
    now: Instant,
}

impl Sender {
    #[allow(clippy::disallowed_methods, reason = "any origin will do")]
    fn steered() -> Self {
        let settings = Settings::new(Algorithm::Cubic, SlowStartKind::Standard);
        let mut sender = Self {
            controller: Controller::new(settings, 1000, 10),
            now: Instant::now(),
        };
        for _ in 0..3 {
            sender.hear(RATE, 10_000, 0.0);
            sender.round();
        }
        sender
    }

    fn round(&mut self) {
        let sent_at = self.now;
        self.controller.on_sent(sent_at, FLIGHT, 0);
        self.now += RTT;
        let ack = Ack::new(FLIGHT, sent_at, 0, Rtt::new(RTT, RTT, RTT));
        self.controller.on_acked(self.now, &ack);
    }

    /// The pacing rate once the average has settled.
    fn hear(&mut self, rate: u64, queue: u64, retransmitted: f64) -> f64 {
        let report = TunnelReport::new(rate, queue, retransmitted, TUNNEL_RTT);
        (0..40).for_each(|_| self.controller.on_tunnel_report(&report));
        self.controller
            .pacing_bandwidth()
            .unwrap_or_default()
            .bytes_per_second()
    }
}

#[test]
fn the_rate_is_that_of_algorithm_1() {
    for (queue, retransmitted, share) in [
        (0, 0.0, 1.0),
        (40_000, 0.0, 1.0),
        (60_000, 0.0, 0.8),
        (60_000, 0.1, 0.762),
        (900_000, 0.0, 0.5),
        (0, f64::NAN, 0.62),
    ] {
        let rate = Sender::steered().hear(RATE, queue, retransmitted);
        assert!((rate - share * 1e6 - INCREASE).abs() < 1.0, "{rate}");
    }
}

#[test]
fn a_false_report_is_bounded_by_deliveries() {
    let mut sender = Sender::steered();
    assert!(sender.hear(u64::MAX, 0, 0.0) < 2e6);
    let endless = TunnelReport::new(RATE, 0, 0.0, Duration::MAX);
    sender.controller.on_tunnel_report(&endless);
    assert_eq!(sender.controller.reordering(), Some(6 * RTT));
}

#[test]
fn loss_brings_back_the_ordinary_bound() {
    let mut sender = Sender::steered();
    for _ in 0..12 {
        let loss = Loss::new(1000, sender.now - RTT, Cause::Unknown);
        sender.controller.on_lost(sender.now, &loss);
        sender.round();
        sender.round();
        sender.hear(RATE, 0, 0.0);
    }
    assert!(sender.controller.window() < FLIGHT / 4);
}

#[test]
fn silence_ends_it() {
    let mut sender = Sender::steered();
    assert_eq!(sender.controller.reordering(), Some(6 * TUNNEL_RTT));
    sender.hear(RATE / 100, 0, 0.0);
    (0..8).for_each(|_| sender.round());
    assert_eq!(sender.controller.reordering(), None);
    assert!(sender.controller.window() >= FLIGHT);
}
