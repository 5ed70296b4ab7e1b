//! The extension between patched quiche and quinn, with each as sender and each as server.

use std::time::Duration;

use quinn_proto::{AckFrequencyConfig, Dir, Side, StreamId};
use sidekick::AckPolicy;

use crate::pair::Pair;

/// Several times what a body takes.
const MOST_TICKS: usize = 20_000;

fn body() -> Vec<u8> {
    (0..1_000_000u32).flat_map(u32::to_le_bytes).collect()
}

#[test]
fn quinn_acknowledges_as_seldom_as_tack_asks() {
    for (quiche_serves, side) in [(true, Side::Server), (false, Side::Client)] {
        let mut pair = Pair::new(AckPolicy::Tack, quiche_serves, None);
        let (body, stream) = (body(), StreamId::new(side, Dir::Uni, 0));
        let (mut sent, mut received) = (0, Vec::new());
        for _ in 0..MOST_TICKS {
            let rest = &body[sent..];
            sent += pair
                .quiche
                .stream_send(stream.into(), rest, true)
                .unwrap_or(0);
            pair.tick();
            if let Ok(mut chunks) = pair.quinn().recv_stream(stream).read(true) {
                while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                    received.extend(chunk.bytes);
                }
                let _ = chunks.finalize();
            }
        }
        assert!(received == body, "{} bytes arrived", received.len());
        let stats = pair.quinn().stats();
        assert!(stats.frame_rx.ack_frequency >= 2 && stats.frame_rx.immediate_ack >= 1);
        // Left to itself, quinn sends one for two.
        assert!(
            stats.frame_tx.acks * 4 < stats.udp_rx.datagrams,
            "{stats:?}"
        );
        assert_eq!(pair.quiche.ack_stats().unwrap().feedback_received, 0);
    }
}

#[test]
fn quiche_acknowledges_as_seldom_as_quinn_asks() {
    for quiche_serves in [true, false] {
        let (acks, packets) = upload_from_quinn(AckPolicy::Tack, quiche_serves);
        assert!(
            (packets / 11..packets / 7).contains(&acks),
            "{acks} of {packets}"
        );
    }
}

#[test]
fn the_standard_policy_announces_nothing() {
    let (acks, packets) = upload_from_quinn(AckPolicy::Standard, true);
    assert!(acks > packets * 9 / 10, "{acks} of {packets}");
}

/// quinn asks for one ACK in ten packets. Returns the ACKs that it gets and the packets it sends.
fn upload_from_quinn(policy: AckPolicy, quiche_serves: bool) -> (u64, u64) {
    let mut requests = AckFrequencyConfig::default();
    requests
        .ack_eliciting_threshold(9u32.into())
        .max_ack_delay(Some(Duration::from_millis(20)));
    let mut pair = Pair::new(policy, quiche_serves, Some(requests));
    let (body, stream) = (body(), pair.quinn().streams().open(Dir::Uni).unwrap());
    let (mut sent, mut received, mut buffer) = (0, Vec::<u8>::new(), [0; 4096]);
    for _ in 0..MOST_TICKS {
        sent += pair
            .quinn()
            .send_stream(stream)
            .write(&body[sent..])
            .unwrap_or(0);
        pair.tick();
        while let Ok((len, _)) = pair.quiche.stream_recv(stream.into(), &mut buffer) {
            received.extend(&buffer[..len]);
        }
    }
    assert!(received == body, "{} bytes arrived", received.len());
    let stats = pair.quinn().stats();
    (stats.frame_rx.acks, stats.udp_tx.datagrams)
}
