//! The two ends of an ACK policy, against the draft's rules and the TACK paper's equations.

use std::time::{Duration, Instant};

use sidekick_congestion::Share;
use sidekick_congestion::ack::{
    AckPolicy, Conditions, Feedback, Peer, ReceiveWindow, Receiver, Request, Sender, Stamp,
};

const MS: Duration = Duration::from_millis(1);
const PATH: Conditions = Conditions {
    starting: false,
    rate: Some(10_000.0),
    window: 1600.0,
    min_rtt: Duration::from_millis(80),
    reordering: 3,
    quacked: false,
};

#[allow(
    clippy::disallowed_methods,
    reason = "virtual time has to start somewhere"
)]
fn origin() -> Instant {
    Instant::now()
}

fn request(threshold: u64, reordering: u64) -> Request {
    Request {
        sequence: 5,
        threshold,
        max_delay: 20 * MS,
        reordering,
    }
}

fn receiver(now: Instant, request: Request) -> Receiver {
    let mut receiver = Receiver::new(25 * MS);
    assert_eq!(receiver.on_request(now, request), Ok(()));
    receiver
}

fn sender(policy: AckPolicy, feedback: bool) -> Sender {
    let peer = Peer {
        min_delay: MS,
        max_delay: 25 * MS,
        feedback,
    };
    Sender::new(policy, peer)
}

/// Those of `numbers` that bring an ACK at once.
fn acked(receiver: &mut Receiver, now: Instant, numbers: &[u64]) -> Vec<u64> {
    let mut largest = 0;
    let brings_ack = |&number: &u64| {
        largest = number.max(largest);
        receiver.on_packet(now, number, 1000, true);
        let due = receiver.poll_ack(now, None);
        if due {
            receiver.on_ack_sent(now, largest);
        }
        due
    };
    numbers.iter().copied().filter(brings_ack).collect()
}

fn asked(policy: AckPolicy, path: Conditions) -> Option<(u64, Duration)> {
    let mut sender = sender(policy, true);
    sender.on_conditions(origin(), path, Share(0.0));
    (sender.poll_request()).map(|request| (request.threshold, request.max_delay))
}

#[test]
fn an_ack_is_due_past_the_threshold_or_after_the_delay() {
    let now = origin();
    let mut receiver = receiver(now, request(2, 0));
    assert_eq!(acked(&mut receiver, now, &[0, 1, 2, 3, 4, 5, 9]), [2, 5]);
    assert_eq!(receiver.poll_timeout(), Some(now + 20 * MS));
    assert!(!receiver.poll_ack(now + 19 * MS, None));
    assert!(receiver.poll_ack(now + 20 * MS, None));
    assert_eq!(receiver.poll_timeout(), None);
}

#[test]
fn a_loss_brings_one_ack_after_the_reordering_allowance() {
    let now = origin();
    let run = |numbers| acked(&mut receiver(now, request(100, 3)), now, numbers);
    assert_eq!(run(&[0, 1, 3, 4, 5, 8, 9, 10, 11, 12, 13]), [5, 9, 10]);
    assert_eq!(run(&[0, 2, 3, 1, 4, 5, 6]), [0; 0]);
    assert_eq!(run(&[0, 2, 3, 4, 5, 1, 6]), [4, 1]);
}

#[test]
fn a_gap_that_a_proxy_may_fill_is_no_loss_yet() {
    let now = origin();
    let mut receiver = receiver(now, request(100, 3));
    for number in [0, 2, 3, 4, 5] {
        receiver.on_packet(now, number, 1000, true);
    }
    assert!(!receiver.poll_ack(now, Some(1)));
    assert!(receiver.poll_ack(now, None));
}

#[test]
fn the_window_closing_or_opening_brings_an_ack() {
    let now = origin();
    let mut receiver = receiver(now, request(100, 3));
    let changes = [
        ReceiveWindow::Closed,
        ReceiveWindow::Closed,
        ReceiveWindow::Opening,
        ReceiveWindow::Open,
    ];
    let due = (0..).zip(changes).map(|(number, window)| {
        receiver.on_packet(now, number, 1000, true);
        receiver.set_window(window);
        receiver.poll_ack(now, None)
    });
    assert_eq!(due.collect::<Vec<_>>(), [true, false, true, false]);
}

#[test]
fn an_overtaken_request_is_ignored() {
    let now = origin();
    let mut receiver = receiver(now, request(2, 0));
    assert_eq!(receiver.on_request(now, request(0, 0)), Ok(()));
    assert_eq!(acked(&mut receiver, now, &[0, 1, 2]), [2]);
}

#[test]
fn the_frequency_is_the_lesser_of_equation_4() {
    let interval = |policy, path| asked(policy, path).map(|(_, interval)| interval);
    assert_eq!(interval(AckPolicy::Tack, PATH), Some(20 * MS));
    let rate = Some(50.0);
    let slow = Conditions { rate, ..PATH };
    assert_eq!(asked(AckPolicy::Tack, slow), Some((1, 40 * MS)));
    let starting = Conditions {
        starting: true,
        ..PATH
    };
    assert_eq!(asked(AckPolicy::Tack, starting), Some((0, 25 * MS)));
    let unpaced = Conditions { rate: None, ..PATH };
    assert_eq!(asked(AckPolicy::Tack, unpaced), Some((1, 25 * MS)));
    let quacked = Conditions {
        quacked: true,
        ..PATH
    };
    assert_eq!(interval(AckPolicy::Quack, quacked), Some(80 * MS));
    assert_eq!(interval(AckPolicy::Quack, PATH), Some(20 * MS));
}

#[test]
fn a_request_follows_a_doubling_or_halving_and_is_resent_if_lost() {
    let (now, mut sender) = (origin(), sender(AckPolicy::Tack, true));
    let at = |sender: &mut Sender, min_rtt| {
        sender.on_conditions(now, Conditions { min_rtt, ..PATH }, Share(0.0));
        sender.poll_request()
    };
    let first = at(&mut sender, 400 * MS).expect("the first update asks");
    assert_eq!(at(&mut sender, 210 * MS), None);
    let second = at(&mut sender, 200 * MS).expect("the interval has halved");
    sender.on_request_lost(first);
    assert_eq!(sender.poll_request(), None);
    sender.on_request_lost(second);
    assert_eq!(sender.poll_request(), Some(second));
    // Probe timeouts allow for the longer delay until the peer is known to have the shorter.
    assert_eq!(sender.max_ack_delay(), 100 * MS);
    sender.on_request_acked(second);
    assert_eq!(sender.max_ack_delay(), 50 * MS);
}

#[test]
fn a_peer_that_never_delays_is_asked_only_once() {
    let peer = Peer {
        min_delay: Duration::ZERO,
        max_delay: Duration::ZERO,
        feedback: false,
    };
    let mut sender = Sender::new(AckPolicy::Delayed, peer);
    let requests = (0..3).filter_map(|_| {
        sender.on_conditions(origin(), PATH, Share(0.0));
        sender.poll_request()
    });
    assert_eq!(requests.count(), 1);
}

#[test]
fn ranges_grow_with_ack_loss_by_equation_5() {
    let ranges = |feedback, ack_loss| {
        let (now, mut sender) = (origin(), sender(AckPolicy::Tack, feedback));
        sender.count(2000, 250);
        sender.on_conditions(now, PATH, Share(ack_loss));
        sender.poll_stamp(now).map(|stamp| stamp.ranges)
    };
    assert_eq!(ranges(true, 0.0), Some(8));
    assert_eq!(ranges(true, 0.25), Some(800 / 8 / 4));
    assert_eq!(ranges(false, 0.25), None);
}

#[test]
fn feedback_times_the_packet_that_queued_least() {
    let (start, mut sender) = (origin(), sender(AckPolicy::Tack, true));
    let mut receiver = receiver(start, request(100, 3));
    sender.on_conditions(start, PATH, Share(0.0));
    for (sent, delay) in [(0, 50), (15, 40), (30, 47)] {
        let stamp = sender.poll_stamp(start + sent * MS).expect("one is due");
        receiver.on_stamp(start + (sent + delay) * MS, stamp);
    }
    let feedback = receiver
        .on_ack_sent(start + 80 * MS, 0)
        .expect("it has stamps");
    let now = start + 120 * MS;
    assert_eq!(sender.on_feedback(now, feedback, 87 * MS), Some(80 * MS));
    for held in [100 * MS, Duration::MAX] {
        let lie = Feedback { held, ..feedback };
        assert_eq!(sender.on_feedback(now, lie, 87 * MS), None);
    }
    assert_eq!(sender.min_rtt(), Some(80 * MS));
}

#[test]
fn feedback_gives_the_rate_of_arrivals_in_bursts() {
    let start = origin();
    let mut receiver = receiver(start, request(1000, 3));
    let mut rates = Vec::new();
    for number in 0..600 {
        let now = start + 6 * MS * (number / 30);
        if receiver.poll_ack(now, None) {
            rates.extend(receiver.on_ack_sent(now, number.into()).map(|f| f.rate));
        }
        receiver.on_stamp(now, Stamp { time: 0, ranges: 8 });
        receiver.on_packet(now, number.into(), 1000, true);
    }
    assert_eq!(rates[..2], [0, 0]);
    assert!(rates.len() > 2 && rates[2..].iter().all(|rate| rate.abs_diff(5_000_000) < 2));
}
