//! Scripts of what a near segment does, and who is blamed for its losses.

use super::bottleneck::Kind;
use super::*;

const BASE_RTT: Duration = Duration::from_millis(60);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A sender whose window and queue the script sets.
struct Flow {
    now: Instant,
    model: Attribution,
    random: fastrand::Rng,
    window: u64,
    queue: Duration,
    jitter: Duration,
    /// The link's runs of loss a packet, in both directions, and their mean length.
    runs: f64,
    burst: f64,
    is_reverse_lossy: bool,
    /// The reason for each cut that the sender would make.
    cuts: Vec<LossReason>,
}

impl Flow {
    #[allow(
        clippy::disallowed_methods,
        reason = "virtual time has to start somewhere"
    )]
    fn new(loss: f64, burst: f64) -> Self {
        Self {
            now: Instant::now(),
            model: Attribution::for_receiver(Traffic::Elastic),
            random: fastrand::Rng::with_seed(1),
            window: 100,
            queue: Duration::ZERO,
            jitter: Duration::ZERO,
            runs: loss / burst,
            burst,
            is_reverse_lossy: true,
            cuts: Vec::new(),
        }
    }

    fn rounds(&mut self, count: u32) {
        for _ in 0..count {
            self.round(0);
        }
    }

    /// One round trip, in which the bottleneck drops so many packets, evenly spread.
    fn round(&mut self, drops: u64) {
        for index in 0..self.window {
            self.now += (BASE_RTT + self.queue) / self.window as u32;
            if index * drops % self.window < drops {
                self.lose(1);
            } else if let Some(run) = self.draw_run() {
                self.lose(run);
            } else {
                self.model.on_heard(self.now);
                self.model.on_delivered(self.now, 1);
            }
            let lost = self.draw_run().filter(|_| self.is_reverse_lossy);
            self.model.on_reverse(1, lost.unwrap_or(0));
            if index % 5 == 0 {
                let delay = ms(20) + self.queue + self.jitter.mul_f64(self.random.f64());
                self.model.on_delay(self.now, delay, BASE_RTT);
            }
        }
    }

    fn draw_run(&mut self) -> Option<u64> {
        let mut run = (self.random.f64() < self.runs).then_some(1)?;
        while self.random.f64() > 1.0 / self.burst {
            run += 1;
        }
        Some(run)
    }

    fn lose(&mut self, packets: u64) -> LossReason {
        let reason = self.model.on_lost(self.now, packets);
        if reason.is_congestion() {
            if self
                .model
                .finding
                .is_some_and(|finding| finding.shown.is_none())
            {
                self.cuts.push(reason);
            }
            self.model.on_shown(self.now);
        }
        reason
    }

    /// Lets the queue grow to `depth` over 20 round trips.
    fn fill(&mut self, depth: Duration) {
        for step in 1..=20 {
            self.queue = depth * step / 20;
            self.round(0);
        }
    }
}

#[test]
fn random_and_bursty_loss_are_the_links_with_or_without_jitter() {
    for (loss, burst) in [(0.01, 1.0), (0.1, 1.0), (0.03, 3.0)] {
        for jitter in [ms(0), ms(10)] {
            let mut flow = Flow::new(loss, burst);
            flow.jitter = jitter;
            flow.rounds(200);
            assert_eq!(flow.cuts, [], "{loss} {burst} {jitter:?}");
            let estimate = flow.model.link_loss();
            assert_eq!(estimate.state, LinkState::Lossy);
            assert!(
                (0.6..1.4).contains(&(estimate.share / loss)),
                "{estimate:?}"
            );
            assert!(
                (0.7..1.3).contains(&(estimate.burst / burst)),
                "{estimate:?}"
            );
        }
    }
}

#[test]
fn a_link_that_is_lossy_in_one_direction_only_is_still_blamed() {
    for loss in [0.02, 0.1] {
        let mut flow = Flow::new(loss, 1.0);
        flow.is_reverse_lossy = false;
        flow.rounds(200);
        assert_eq!(flow.cuts, []);
    }
}

#[test]
fn a_standing_queue_alone_does_not_make_a_lossy_links_loss_congestion() {
    let mut flow = Flow::new(0.02, 1.0);
    flow.fill(ms(80));
    flow.rounds(60);
    assert_eq!(flow.cuts, []);
}

#[test]
fn a_handover_is_an_outage_and_its_new_delay_is_no_congestion() {
    let mut flow = Flow::new(0.01, 1.0);
    for step in [12, 0, 7, 2] {
        flow.rounds(40);
        flow.now += ms(60);
        flow.model.on_heard(flow.now);
        assert_eq!(flow.lose(90), LossReason::Outage);
        assert_eq!(flow.lose(10), LossReason::Outage);
        flow.queue = ms(step);
    }
    flow.rounds(40);
    assert_eq!(flow.cuts, []);
    assert!(flow.model.link_loss().share < 0.015);
}

#[test]
fn the_same_run_with_no_silence_is_an_overflow() {
    let mut flow = Flow::new(0.01, 1.0);
    flow.fill(ms(80));
    assert_eq!(flow.lose(200), LossReason::HeavyLoss);
}

#[test]
fn on_a_clean_link_the_first_drop_behind_a_queue_is_congestion() {
    let mut flow = Flow::new(0.0, 1.0);
    flow.fill(ms(30));
    assert!(flow.model.expects_congestion(flow.now));
    assert_eq!(flow.lose(1), LossReason::CleanLink);
}

#[test]
fn on_a_clean_link_one_stray_loss_with_no_queue_is_not() {
    let mut flow = Flow::new(0.0, 1.0);
    flow.rounds(20);
    assert_eq!(flow.lose(1), LossReason::Random);
}

#[test]
fn tail_drop_on_a_lossy_link_causes_one_cut_and_is_not_learnt() {
    let mut flow = Flow::new(0.02, 1.0);
    flow.fill(ms(80));
    flow.round(15);
    flow.rounds(3);
    assert_eq!(flow.cuts, [LossReason::ExcessLoss]);
    assert!(matches!(flow.model.bottleneck.kind(), Kind::Deep { .. }));
    assert!(flow.model.link_loss().share < 0.026);
}

#[test]
fn a_sender_cuts_on_little_evidence_where_a_deep_queue_makes_that_cheap() {
    for (holds_gaps, cuts) in [(true, false), (false, true)] {
        let mut flow = Flow::new(0.02, 1.0);
        flow.fill(ms(80));
        (flow.model.holds_gaps, flow.runs) = (holds_gaps, 0.0);
        flow.rounds(3);
        assert_eq!((0..6).any(|_| flow.lose(1).is_congestion()), cuts);
    }
}

#[test]
fn a_policer_is_found_and_its_limit_remembered() {
    let mut flow = Flow::new(0.02, 1.0);
    flow.rounds(20);
    flow.round(15);
    assert_eq!(flow.cuts, [LossReason::ExcessLoss]);
    flow.window = 70;
    flow.rounds(10);
    assert_eq!(flow.cuts.len(), 1);
    (flow.window, flow.runs) = (112, 0.0);
    flow.rounds(2);
    assert_eq!(flow.lose(1), LossReason::AtLimit);
}

#[test]
fn a_limit_that_nothing_confirms_is_forgotten() {
    let mut flow = Flow::new(0.02, 1.0);
    flow.rounds(20);
    flow.round(15);
    while flow.model.drops_early() {
        assert!(flow.cuts.len() < 30, "{:?}", flow.cuts);
        let cuts = flow.cuts.len();
        flow.window = flow.window * 7 / 10;
        while flow.cuts.len() == cuts {
            flow.window += 1 + flow.window / 50;
            flow.round(0);
        }
    }
}

#[test]
fn an_aqm_is_found_by_drops_from_a_queue_with_room() {
    let mut flow = Flow::new(0.02, 1.0);
    flow.fill(ms(80));
    flow.queue = ms(15);
    flow.model.on_shown(flow.now);
    flow.rounds(10);
    while flow.cuts.is_empty() {
        flow.round(2);
    }
    assert_eq!(flow.model.bottleneck.kind(), Kind::Managed);
    flow.rounds(8);
    assert_eq!(
        flow.cuts[..2],
        [LossReason::ExcessLoss, LossReason::AtLimit]
    );
    let cuts = flow.cuts.len();
    flow.queue = ms(1);
    flow.rounds(40);
    assert!(flow.cuts.len() <= cuts + 1);
}

#[test]
fn a_neighbours_cut_is_followed_but_our_own_pause_is_not() {
    for (window, expected) in [(100, &[LossReason::RivalBackedOff][..]), (80, &[])] {
        let mut flow = Flow::new(0.02, 1.0);
        flow.fill(ms(80));
        flow.rounds(5);
        (flow.queue, flow.window) = (ms(52), window);
        flow.rounds(8);
        assert_eq!(flow.cuts, expected);
    }
}

#[test]
fn loss_that_outlasts_the_cuts_becomes_the_links() {
    let mut flow = Flow::new(0.0, 1.0);
    flow.is_reverse_lossy = false;
    flow.rounds(20);
    flow.runs = 0.1;
    for _ in 0..100 {
        let cuts = flow.cuts.len();
        flow.round(0);
        if flow.cuts.len() > cuts {
            flow.window = flow.window * 7 / 10;
        }
    }
    assert!((1..=7).contains(&flow.cuts.len()), "{:?}", flow.cuts);
    assert!(flow.model.link_loss().share > 0.06);
}

#[test]
fn loss_past_any_usable_links_is_congestion_even_if_both_directions_share_it() {
    let mut flow = Flow::new(0.4, 1.0);
    flow.rounds(100);
    assert!(flow.cuts.len() > 20, "{:?}", flow.cuts);
}
