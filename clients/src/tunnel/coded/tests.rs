use std::time::{Duration, Instant};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::connection::MemoryAccount;
use crate::driver::Codepoint;
use crate::tunnel::flow::Flow;
use crate::tunnel::payload::Payload;
use crate::tunnel::stats::Stats;

const HOLD: Duration = Duration::from_millis(100);

fn over_the_wire(message: &Message) -> Message {
    let datagram = message.to_datagram(0);
    Message::parse(datagram[1].into(), datagram[2..].to_vec().into()).unwrap()
}

fn drain(receiver: &mut Receiver, now: Instant) -> Vec<Payload> {
    std::iter::from_fn(|| receiver.poll_payload(now, false)).collect()
}

#[test]
fn a_gap_holds_only_its_own_flow_and_only_for_the_time_given() {
    let (now, rtt, loss) = (Instant::now(), Duration::ZERO, LossMeter::default());
    let (mut sender, mut receiver) = (Sender::default(), Receiver::new(MemoryAccount::default()));
    for (queue, text) in [(1, "a1"), (1, "a2"), (2, "b1"), (1, "a3"), (2, "b2")] {
        let flow = Flow {
            queue,
            is_ordered: true,
        };
        sender.push(
            &Conditions { now, rtt, loss },
            (text.into(), flow),
            Duration::ZERO,
            1000,
        );
    }
    let sent: Vec<_> = std::iter::from_fn(|| sender.poll_message()).collect();
    let mut receive = |messages: &[Message], at| {
        for message in messages {
            receiver.handle(at, over_the_wire(message), HOLD, &mut Stats::default());
        }
        drain(&mut receiver, at)
    };
    assert_eq!(receive(&sent[1..], now), ["b1", "b2"].map(Payload::from));
    assert_eq!(receive(&[], now + HOLD), ["a2", "a3"].map(Payload::from));
    assert_eq!(receive(&sent, now + HOLD), ["a1".into()]);
}

#[test]
fn only_a_starting_flow_gets_a_symbol_within_hystarts_delay() {
    let rtt = Duration::from_millis(600);
    let mut path = Conditions {
        now: Instant::now(),
        rtt,
        loss: LossMeter::default(),
    };
    let mut sender = Sender::default();
    let mut send = |path: &Conditions| {
        let payload = Payload::copy(Codepoint::NotEct, &[0; 1000]);
        sender.push(path, (payload, Flow::ONLY), Duration::ZERO, MAX_PAYLOAD);
        let wait = sender.poll_timeout().unwrap() - path.now;
        sender.handle_timeout(path.now + wait, false, &mut Stats::default());
        assert!(std::iter::from_fn(|| sender.poll_message()).any(|sent| sent.is_symbol()));
        wait
    };
    assert!(send(&path) < Duration::from_millis(16));
    let waits = [6, 6, 13].map(|rounds| {
        path.now += rounds * rtt;
        send(&path) < Duration::from_millis(16)
    });
    assert_eq!(waits, [true, false, true]);
}

#[test]
fn a_position_is_restored_across_the_wrap() {
    let wrap = 1 << 24;
    for (position, near) in [
        (wrap + 5, wrap - 5),
        (wrap - 5, wrap + 5),
        (3, 0),
        (9 * wrap, 9 * wrap + 70),
    ] {
        assert_eq!(message::expand(position % wrap, near), position);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_losses_leave_each_flow_whole_and_in_order(
        payloads in vec((0..3_usize, 0..=MAX_PAYLOAD), 1..60),
        losses in vec(prop::bool::weighted(0.3), 0..100),
    ) {
        let mut path = Conditions { now: Instant::now(), rtt: HOLD, loss: LossMeter::default() };
        let (mut sender, mut receiver) = (Sender::default(), Receiver::new(MemoryAccount::default()));
        let (mut losses, mut counts, mut received) = (losses.into_iter(), Stats::default(), Vec::new());
        let marks = [Codepoint::NotEct, Codepoint::Ect0, Codepoint::Ce];
        let payloads: Vec<_> = (0..).zip(payloads).map(|(number, (queue, len))| {
            (Payload::copy(marks[queue], &vec![number; len]), Flow { queue, is_ordered: true })
        }).collect();
        for payload in &payloads {
            sender.push(&path, payload.clone(), Duration::ZERO, 1000);
        }
        for _ in 0..200 {
            while let Some(message) = sender.poll_message() {
                let is_lost = losses.next().unwrap_or_default();
                path.loss.record(is_lost);
                sender.handle_fate(&message, is_lost);
                if !is_lost {
                    receiver.handle(path.now, over_the_wire(&message), 1000 * HOLD, &mut counts);
                }
            }
            if let Some(Message::Receipt { first, bits }) = receiver.poll_receipt() {
                sender.handle_receipt(first, &bits);
            }
            received.extend(drain(&mut receiver, path.now));
            sender.repair(&path, u8::MAX, &mut counts);
            path.now += HOLD;
            sender.handle_timeout(path.now, false, &mut counts);
        }
        for mark in marks {
            let sent = payloads.iter().map(|(payload, _)| payload).filter(|it| it.ecn == mark);
            prop_assert!(sent.eq(received.iter().filter(|it| it.ecn == mark)));
        }
        prop_assert_eq!((receiver.size(), sender.poll_timeout()), (0, None));
    }

    /// Small bytes make neighbouring positions and short windows likely.
    #[test]
    fn any_coded_datagrams_leave_nothing_held_after_the_hold(
        datagrams in vec((16..20_u64, vec(prop_oneof![4 => Just(0), 2 => 0..40_u8, 1 => any::<u8>()], 0..40)), 0..80),
    ) {
        let (mut now, mut receiver) = (Instant::now(), Receiver::new(MemoryAccount::default()));
        for (half_context, bytes) in datagrams {
            match Message::parse(2 * half_context, bytes.into()) {
                Some(Message::Receipt { first, bits }) => Sender::default().handle_receipt(first, &bits),
                Some(message) => receiver.handle(now, message, HOLD, &mut Stats::default()),
                None => {}
            }
            drain(&mut receiver, now);
            receiver.poll_receipt();
        }
        while let Some(due) = receiver.poll_timeout() {
            now = due;
            receiver.handle_timeout(now);
            drain(&mut receiver, now);
        }
        prop_assert_eq!(receiver.size(), 0);
    }
}
