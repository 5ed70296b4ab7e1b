use super::*;

const RTT: Duration = Duration::from_millis(80);
const WINDOW: u32 = 50;

struct Sender {
    path: EndToEnd,
    now: Instant,
}

impl Sender {
    /// Has cut its window once, on a path that has shown neither a queue nor jitter.
    #[allow(
        clippy::disallowed_methods,
        reason = "virtual time has to start somewhere"
    )]
    fn new(path: EndToEnd) -> Self {
        let mut sender = Self {
            path,
            now: Instant::now() + RTT,
        };
        sender.deliver(6, Duration::ZERO);
        sender.path.on_cut(sender.now);
        sender.deliver(2, Duration::ZERO);
        sender
    }

    fn deliver(&mut self, rounds: u32, queue: Duration) {
        for _ in 0..rounds * WINDOW {
            self.now += (RTT + queue) / WINDOW;
            (self.path).on_acked(self.now, 1, self.now - RTT - queue, RTT + queue);
        }
    }

    fn lose(&mut self, packets: u64) -> LossReason {
        self.path.on_lost(self.now, packets, self.now - RTT)
    }

    /// Loses a packet in every other round trip, with no queue, and says who lost the third.
    fn lose_now_and_then(&mut self) -> LossReason {
        let mut lose = |()| {
            self.deliver(2, Duration::ZERO);
            self.lose(1)
        };
        [(); 3].map(&mut lose)[2]
    }
}

#[test]
fn a_policers_limit_outlasts_a_stalled_host_but_not_a_queue() {
    for (slow_rounds, expected) in [(1, LossReason::Unexplained), (4, LossReason::Random)] {
        let mut sender = Sender::new(EndToEnd::default());
        let overflow = [8; 8].map(|run| sender.lose(run));
        assert!(overflow.contains(&LossReason::ExcessLoss));
        sender.deliver(slow_rounds, Duration::from_millis(8));
        sender.deliver(2 * AFTERMATH_ROUNDS, Duration::ZERO);
        assert_eq!(sender.lose_now_and_then(), expected, "{slow_rounds}");
    }
}

#[test]
fn drops_just_after_a_queue_has_drained_are_no_proof_of_a_lossy_link() {
    let mut sender = Sender::new(EndToEnd::default());
    sender.deliver(4, RTT / 2);
    sender.deliver(2, Duration::ZERO);
    assert_eq!(sender.lose_now_and_then(), LossReason::Unexplained);
    sender.deliver(AFTERMATH_ROUNDS, Duration::ZERO);
    assert_eq!(sender.lose_now_and_then(), LossReason::Random);
}

#[test]
fn a_tunnel_answers_a_light_excess_with_no_queue_only_the_second_time() {
    let mut sender = Sender::new(EndToEnd::presuming_loss());
    let mut has_alarm = || {
        sender.deliver(10, Duration::ZERO);
        let reasons = [1; 9].map(|run| sender.lose(run));
        reasons.contains(&LossReason::ExcessLoss)
    };
    assert_eq!([has_alarm(), has_alarm()], [false, true]);
}
