//! What an endpoint hears of the other traffic on its near segment.

use sidekick_protocol::proxy::Carried;
use sidekick_protocol::{Rejected, Settings, Status};

use crate::harness::{FLOW, Net, ms};

const KIND: usize = 4;
const HAS_USAGE: u8 = 0x80;

/// The messages that carried totals.
fn told(net: &Net) -> Vec<&[u8]> {
    let messages = net.log.iter().filter(|(kind, _)| *kind != "repair");
    let messages = messages.map(|(_, bytes)| &bytes[..]);
    messages
        .filter(|bytes| bytes[KIND] & HAS_USAGE != 0)
        .collect()
}

fn heard_down(net: &Net) -> (u64, u64) {
    let stats = net.endpoint.stats().packrat;
    (stats.own_bytes, stats.neighbour_bytes)
}

#[track_caller]
fn assert_ratio((own, others): (u64, u64), expected: f64) {
    let ratio = others as f64 / own as f64;
    assert!((ratio / expected - 1.0).abs() < 0.15, "{others} / {own}");
}

fn short() -> Net {
    let mut net = Net::established(Settings::default());
    net.size = 1350;
    net
}

fn coded() -> Net {
    let mut net = Net::long();
    net.upload(1, |_| false);
    net.run(ms(100));
    net.download(400, |number| number % 50 == 7);
    assert!(!net.sent("symbol").is_empty());
    net
}

#[test]
fn a_sender_hears_of_what_shares_its_direction() {
    let mut net = short();
    net.upload(400, |_| false);
    net.neighbour = (Some(675), Some(1350));
    net.upload(4000, |_| false);
    let stats = net.endpoint.stats().robin;
    assert_ratio((stats.own_bytes, stats.neighbour_bytes), 0.5);
    assert!((30..=50).contains(&told(&net).len()), "in one second");
}

#[test]
fn a_receiver_hears_of_it_under_both_kinds_of_repair() {
    for mut net in [short(), coded()] {
        net.download(400, |_| false);
        net.neighbour = (Some(100), Some(2700));
        net.download(4000, |number| number % 100 == 7);
        assert_ratio(heard_down(&net), 2.0);
        assert!((30..=50).contains(&told(&net).len()), "in one second");
    }
}

#[test]
fn repairs_messages_and_a_trickle_of_other_traffic_are_not_told() {
    for mut net in [short(), coded()] {
        net.download(400, |_| false);
        net.neighbour.1 = Some(5);
        net.download(2000, |number| number % 20 == 7);
        net.neighbour.1 = None;
        net.upload(2000, |number| number % 20 == 7);
        assert!(told(&net).is_empty());
    }
}

#[test]
fn the_time_alone_does_not_dilute_a_newcomer_and_its_end_is_told() {
    let mut net = short();
    net.download(3000, |_| false);
    net.neighbour.1 = Some(1350);
    net.download(1000, |_| false);
    assert_ratio(heard_down(&net), 1.0);
    net.neighbour.1 = None;
    net.download(200, |_| false);
    let before = heard_down(&net);
    net.download(8400, |_| false);
    let after = heard_down(&net);
    assert!(after.0 > before.0 + 7000 * 1350 && after.1 == before.1);
    net.download(400, |_| false);
    assert_eq!(heard_down(&net), after);
}

#[test]
fn a_lost_message_loses_no_bytes() {
    let mut net = short();
    net.neighbour.1 = Some(1350);
    net.download(400, |_| false);
    net.lose_next.insert("verdict", 3);
    net.download(1600, |_| false);
    assert!(heard_down(&net).1 > 1800 * 1350);
    assert_ratio(heard_down(&net), 1.0);
}

#[test]
fn missed_packets_and_restarted_counters_are_not_other_traffic() {
    let mut net = short();
    net.download(400, |_| false);
    net.totals.to_endpoints.bytes += 1 << 20;
    net.session.as_mut().unwrap().handle_capture_gap();
    net.download(400, |_| false);
    net.totals.to_endpoints = Carried::default();
    net.download(400, |_| false);
    assert!(told(&net).is_empty());
}

#[test]
fn the_tag_covers_the_totals() {
    let mut net = short();
    net.neighbour.1 = Some(1350);
    net.download(400, |_| false);
    let mut message = told(&net)[0].to_vec();
    message[20] ^= 1;
    assert_eq!(
        net.endpoint.handle_message(net.now, &message),
        Err(Rejected::Forged)
    );
}

#[test]
fn an_endpoint_that_does_not_ask_is_not_told() {
    const SERVICES: usize = 14 + 32 + 16;
    let mut net = Net::idle(Settings::default());
    net.lose_next.insert("open", usize::MAX);
    net.upload(1, |_| false);
    net.run(ms(6));
    let mut open = net.sent("open")[0].to_vec();
    open[SERVICES] &= 0b11;
    net.tell_proxy(FLOW, false, &open).unwrap();
    net.neighbour = (Some(1350), Some(1350));
    net.download(400, |_| false);
    net.upload(400, |_| false);
    assert_eq!(net.endpoint.status(), Status::Assisted);
    assert!(told(&net).is_empty());
}
