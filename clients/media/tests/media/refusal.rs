//! What must be counted and never played.

use sidekick_media::{Key, MAX_FRAME};

use crate::pair::{KEY, Pair, RECEIVER, frames, ms, receiver, sender};

#[test]
fn a_wrong_key_plays_nothing_and_earns_no_answer() {
    let mut pair = Pair::new(sender(&Key::new("another key"), 0));
    pair.stream(0..10);
    pair.finish();
    assert!(pair.played.is_empty() && pair.feedback.is_empty());
    let refused = pair.receiver.stats().refused;
    assert_eq!(refused.unauthentic, pair.sent.len() as u64);
}

#[test]
fn any_altered_or_cut_packet_is_refused() {
    let mut pair = Pair::started(0);
    pair.lose_next = 1;
    pair.stream(10..11);
    let packet = pair.sent.last().unwrap().clone();
    for index in 0..packet.len() {
        let mut altered = packet.clone();
        altered[index] ^= 1;
        pair.inject(&altered);
        pair.inject(&packet[..index]);
    }
    pair.run(ms(10));
    assert_eq!(pair.played, frames(0..10));
    let refused = pair.receiver.stats().refused;
    assert_eq!(refused.unauthentic, 2 * packet.len() as u64);
}

#[test]
fn a_replayed_packet_is_not_played_again() {
    let mut pair = Pair::started(0);
    pair.finish();
    for packet in pair.sent.clone() {
        pair.inject(&packet);
    }
    pair.run(ms(100));
    assert_eq!(pair.played, frames(0..10));
    let refused = pair.receiver.stats().refused;
    assert_eq!(refused.replayed, pair.sent.len() as u64);
}

#[test]
fn a_recording_is_not_played_by_a_new_receiver() {
    let mut original = Pair::started(0);
    original.finish();
    let mut pair = Pair::new(sender(&KEY, 0));
    for packet in &original.sent {
        pair.inject(packet);
        pair.run(ms(20));
    }
    pair.stream(100..110);
    pair.finish();
    assert_eq!(pair.played, frames(100..110));
    let refused = pair.receiver.stats().refused;
    assert_eq!(refused.stale, original.sent.len() as u64);
}

#[test]
fn the_past_of_a_live_stream_is_not_played_by_a_new_receiver() {
    let mut pair = Pair::started(0);
    let recording = pair.sent.clone();
    pair.stream(10..200);
    (pair.receiver, pair.played) = (receiver(), Vec::new());
    recording.iter().for_each(|packet| pair.inject(packet));
    pair.stream(200..220);
    pair.finish();
    assert_eq!(pair.played, frames(199..220));
    assert!(pair.receiver.refused().stale >= 10);
}

#[test]
fn a_replayed_nack_is_not_answered() {
    let mut pair = Pair::started(0);
    pair.lose_next = 1;
    pair.stream(10..20);
    for mut datagram in pair.feedback.clone() {
        (pair.sender).handle_datagram(pair.now, RECEIVER, &mut datagram);
    }
    let stats = pair.sender.stats();
    assert_eq!(stats.resent_on_nack, 1);
    assert_eq!(stats.refused.replayed, pair.feedback.len() as u64);
}

#[test]
fn oversized_datagrams_are_counted_at_both_ends() {
    let mut pair = Pair::started(0);
    assert!(
        pair.sender
            .send_frame(pair.now, &[0; MAX_FRAME + 1])
            .is_err()
    );
    pair.inject(&[0x50; 2000]);
    pair.stream(10..12);
    pair.finish();
    assert_eq!(pair.played, frames(0..12));
    assert_eq!(pair.sender.stats().oversized_frames, 1);
    assert_eq!(pair.receiver.stats().refused.oversized, 1);
}
