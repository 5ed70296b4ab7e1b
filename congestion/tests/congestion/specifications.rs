//! The controllers against their specifications, on a path that acknowledges a window each round.

use std::time::{Duration, Instant};

use sidekick_congestion::{
    Ack, Algorithm, Cause, Controller, Loss, Phase, Rtt, Settings, SlowStartKind,
};

const SIZE: usize = 1000;
const RTT: Duration = Duration::from_millis(100);

struct Sender {
    controller: Controller,
    now: Instant,
    queue: Duration,
}

impl Sender {
    #[allow(
        clippy::disallowed_methods,
        reason = "virtual time has to start somewhere"
    )]
    fn new(algorithm: Algorithm, slow_start: SlowStartKind, packets: usize) -> Self {
        let controller = Controller::new(Settings::new(algorithm, slow_start), SIZE, packets);
        Self {
            controller,
            now: Instant::now(),
            queue: Duration::ZERO,
        }
    }

    /// In congestion avoidance, just after a cut from 1000 packets.
    fn after_cut(algorithm: Algorithm) -> Self {
        let mut sender = Self::new(algorithm, SlowStartKind::Standard, 500);
        sender.rounds(1);
        sender.lose(1, Cause::Unknown);
        sender
    }

    fn packets(&self) -> usize {
        self.controller.window() / SIZE
    }

    fn rounds(&mut self, count: usize) {
        for _ in 0..count {
            self.round(self.packets());
        }
    }

    fn round(&mut self, packets: usize) {
        let (sent_at, rtt) = (self.now + Duration::from_nanos(1), RTT + self.queue);
        self.controller.on_sent(sent_at, packets * SIZE, 0);
        for _ in 0..packets {
            self.now += rtt / packets as u32;
            self.controller.on_acked(
                self.now,
                &Ack::new(SIZE, sent_at, 0, Rtt::new(rtt, rtt, RTT)),
            );
        }
    }

    fn lose(&mut self, packets: usize, cause: Cause) {
        self.controller
            .on_lost(self.now, &Loss::new(packets * SIZE, self.now, cause));
    }
}

#[test]
fn slow_start_doubles_only_a_window_that_is_used() {
    let mut sender = Sender::new(Algorithm::Cubic, SlowStartKind::Standard, 10);
    sender.round(2);
    assert_eq!(sender.packets(), 10);
    sender.rounds(3);
    assert_eq!(sender.packets(), 80);
}

#[test]
fn hystart_slows_down_on_a_rising_rtt_and_then_ends() {
    let mut sender = Sender::new(Algorithm::Cubic, SlowStartKind::Hystart, 10);
    sender.rounds(3);
    sender.queue = Duration::from_millis(20);
    sender.rounds(2);
    assert!(sender.packets() < 140 && sender.controller.phase() == Phase::SlowStart);
    sender.rounds(4);
    assert_eq!(sender.controller.phase(), Phase::Avoidance);
}

#[test]
fn classic_hystart_ends_on_the_first_rise() {
    let mut sender = Sender::new(Algorithm::Cubic, SlowStartKind::HystartClassic, 10);
    sender.rounds(3);
    sender.queue = Duration::from_millis(20);
    sender.rounds(1);
    assert_eq!(sender.controller.phase(), Phase::Avoidance);
}

#[test]
fn hybla_doubles_as_often_as_a_path_of_25_ms_would() {
    let mut sender = Sender::new(Algorithm::Cubic, SlowStartKind::Hybla, 10);
    sender.rounds(1);
    assert_eq!(sender.packets(), 160);
}

#[test]
fn pico_cuts_as_cubic_does_and_grows_in_a_line() {
    let mut sender = Sender::after_cut(Algorithm::Pico);
    assert_eq!(sender.packets(), 700);
    // K is 9.09 s, so 1.447 K / (0.3 RTT) = 438 acknowledged packets earn one more.
    sender.rounds(10);
    assert!((715..=717).contains(&sender.packets()));
}

#[test]
fn reno_halves_and_gains_a_packet_a_round() {
    let mut sender = Sender::after_cut(Algorithm::Reno);
    assert_eq!(sender.packets(), 500);
    sender.rounds(10);
    assert!((509..=510).contains(&sender.packets()));
}

#[test]
fn cubic_cuts_once_an_episode_and_regains_its_window_at_k() {
    let mut sender = Sender::after_cut(Algorithm::Cubic);
    sender.lose(5, Cause::Unknown);
    assert_eq!(sender.packets(), 700);
    // K is the cube root of 300 / 0.4, or 9.09 s, and the curve is 962 at half of that.
    sender.rounds(45);
    assert!(
        (955..=970).contains(&sender.packets()),
        "{}",
        sender.packets()
    );
    sender.rounds(46);
    assert!(
        (997..=1001).contains(&sender.packets()),
        "{}",
        sender.packets()
    );
    sender.rounds(50);
    assert!(
        (1045..=1055).contains(&sender.packets()),
        "{}",
        sender.packets()
    );
}

#[test]
fn pacubic_cuts_by_the_near_share_and_recovers_within_rounds() {
    let mut sender = Sender::after_cut(Algorithm::Cubic);
    sender.lose(1, Cause::NearLink { near_rtt: RTT / 10 });
    assert!(
        (678..=679).contains(&sender.packets()),
        "700 less a tenth of 30%"
    );
    sender.rounds(6);

    let mut unharmed = Sender::after_cut(Algorithm::Cubic);
    unharmed.rounds(6);
    assert!(sender.packets() >= 700 && sender.packets() <= unharmed.packets());
    sender.rounds(100);
    unharmed.rounds(100);
    assert!(
        sender.packets() <= unharmed.packets() + 1,
        "it never outgrows plain CUBIC"
    );
}

#[test]
fn a_near_link_loss_does_not_end_slow_start_but_a_full_near_queue_does() {
    let mut sender = Sender::new(Algorithm::Cubic, SlowStartKind::Standard, 50);
    sender.rounds(1);
    sender.lose(1, Cause::NearLink { near_rtt: RTT / 10 });
    assert_eq!(sender.controller.phase(), Phase::SlowStart);
    sender.lose(1, Cause::NearQueue);
    assert_eq!(
        (sender.controller.phase(), sender.packets()),
        (Phase::Recovery, 67)
    );
}

#[test]
fn auto_cuts_for_a_loss_that_nothing_shows_to_be_the_links() {
    for (queue, lost) in [(0, 1), (0, 200), (60, 1)] {
        let mut sender = Sender::after_cut(Algorithm::Auto);
        sender.queue = Duration::from_millis(queue);
        sender.rounds(1);
        let before = sender.packets();
        sender.lose(lost, Cause::Unknown);
        assert!(sender.packets() < before, "{lost} lost behind {queue} ms");
    }
}

#[test]
fn auto_stays_in_rapid_through_a_burst_that_a_proxy_reports() {
    let near_rtt = RTT / 2;
    let mut sender = Sender::new(Algorithm::Auto, SlowStartKind::Rapid, 10);
    sender.rounds(1);
    let before = sender.packets();
    sender.lose(10, Cause::NearLink { near_rtt });
    assert_eq!(sender.packets(), before);
    assert_eq!(sender.controller.phase(), Phase::SlowStart);
    sender.lose(1, Cause::NearQueue);
    assert_eq!(sender.controller.phase(), Phase::Recovery);
}

#[test]
fn a_cut_is_undone_once_all_its_losses_prove_spurious() {
    let mut sender = Sender::after_cut(Algorithm::Cubic);
    sender.lose(1, Cause::Unknown);
    sender.controller.on_spurious_loss(SIZE);
    assert_eq!(sender.packets(), 700);
    sender.controller.on_spurious_loss(SIZE);
    assert_eq!(
        (sender.packets(), sender.controller.phase()),
        (1000, Phase::SlowStart)
    );
}

#[test]
fn persistent_congestion_starts_over_up_to_the_old_window() {
    let mut sender = Sender::after_cut(Algorithm::Reno);
    sender.controller.on_persistent_congestion();
    assert_eq!(sender.packets(), 2);
    sender.rounds(10);
    assert!((500..505).contains(&sender.packets()));
}

#[test]
fn switching_algorithm_keeps_the_window() {
    let mut sender = Sender::after_cut(Algorithm::Cubic);
    sender
        .controller
        .switch(Settings::new(Algorithm::Reno, SlowStartKind::Standard));
    assert_eq!(sender.packets(), 700);
    sender.rounds(1);
    sender.lose(1, Cause::Unknown);
    assert_eq!(sender.packets(), 350);
}

#[test]
fn the_pacer_spreads_a_window_over_most_of_a_round_trip() {
    let mut sender = Sender::after_cut(Algorithm::Reno);
    let start = sender.now;
    for _ in 0..500 {
        sender.now = sender
            .controller
            .release_time(sender.now)
            .unwrap_or(sender.now);
        sender.controller.on_sent(sender.now, SIZE, 0);
    }
    let share = (sender.now - start).div_duration_f64(RTT);
    assert!((0.75..=0.81).contains(&share), "{share}");
}

#[test]
fn an_unknown_name_is_refused_with_the_choices() {
    let error = "vegas".parse::<Algorithm>().unwrap_err().to_string();
    assert!(
        error.contains("\"vegas\"") && error.contains("reno, cubic"),
        "{error}"
    );
}
