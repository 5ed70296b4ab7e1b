//! The ACK frequency extension and TACK: their transport parameters, their frames and what those steer.

use std::time::{Duration, Instant};

use octets::{Octets, OctetsMut};
use sidekick_congestion::ack::{AckPolicy, Receiver, Sender};

use crate::borrowed::frequency::{self, AckFrame};
use crate::input::Step;

const MAX_ACK_DELAY: Duration = Duration::from_millis(25);

pub fn run<'a>(settings: Step, steps: impl Iterator<Item = Step<'a>>) -> usize {
    let Some(peer) = frequency::read_parameters(settings.rest(), MAX_ACK_DELAY) else {
        return 0;
    };
    let mut sender = Sender::new(AckPolicy::Tack, peer);
    let mut receiver = Receiver::new(MAX_ACK_DELAY);
    let (mut now, mut number, mut frames) = (Instant::now(), 0_u64, 0);
    // Each step is a packet, whose number may lie before the last one's.
    for mut step in steps {
        now += step.time();
        number = number.saturating_add_signed(step.byte().cast_signed().into());
        let mut payload = Octets::with_slice(step.rest());
        while let Some(frame) = frequency::read_frame(&mut payload, peer.feedback) {
            assert_round_trip(frame);
            frames += 1;
            match frame {
                AckFrame::Immediate => receiver.on_immediate(),
                AckFrame::Frequency(request) => drop(receiver.on_request(now, request)),
                AckFrame::Stamp(stamp) => receiver.on_stamp(now, stamp),
                AckFrame::Feedback(feedback) => {
                    sender.on_feedback(now, feedback, MAX_ACK_DELAY);
                }
            }
        }
        receiver.on_packet(now, number, 1200, true);
        if receiver.poll_ack(now, None) {
            receiver.wanted_ranges();
            receiver.on_ack_sent(now, number);
        }
        assert!(receiver.poll_timeout().is_none_or(|due| due > now));
    }
    frames
}

fn assert_round_trip(frame: AckFrame) {
    let mut bytes = vec![0; frame.wire_len()];
    let written = frame.write(&mut OctetsMut::with_slice(&mut bytes));
    let read = frequency::read_frame(&mut Octets::with_slice(&bytes), true);
    assert_eq!((written, read), (Ok(()), Some(frame)));
}
