//! Coded repair on a long near path: what is decoded, what is asked for, and what it costs.

use sidekick_protocol::proxy::{CacheBudget, RepairOverhead};
use sidekick_protocol::{Endpoint, LossReason, MAX_MESSAGE_SIZE, Rejected, Settings, Status};

use crate::harness::{FLOW, Net, STEP, datagram, ms};

fn random_loss(share: f64) -> impl Fn(u64) -> bool {
    move |number| fastrand::Rng::with_seed(number).f64() < share
}

fn bytes(net: &Net, kind: &str) -> f64 {
    net.sent(kind).iter().map(|sent| sent.len() as f64).sum()
}

/// Repair bytes as a share of the data.
fn overhead(net: &Net) -> f64 {
    (bytes(net, "symbol") + bytes(net, "repair")) / (net.next_down as f64 * net.size as f64)
}

fn capped(percent: f64) -> Net {
    let mut net = Net::long();
    let cap = RepairOverhead::new(sidekick_units::Share::percent(percent)).expect("it is in range");
    net.acceptor = net
        .acceptor
        .map(|acceptor| acceptor.with_repair_overhead(cap));
    net.establish()
}

#[test]
fn most_losses_are_decoded_within_the_limit_on_overhead() {
    for loss in [0.01, 0.04, 0.1] {
        let mut net = Net::long().establish();
        net.download(8000, random_loss(loss));
        net.run(ms(200));
        assert_eq!(net.never_received(), [], "{loss}");
        let stats = net.endpoint.stats().packrat;
        assert!(stats.decoded * 10 >= stats.losses * 9, "{stats:?}");
        assert_eq!(stats.loss_reasons.get(LossReason::Random), stats.losses);
        assert!(overhead(&net) <= 2.0 * loss + 0.06, "{}", overhead(&net));
        assert!(net.sent("eack").is_empty());
    }
}

#[test]
fn a_gap_is_held_for_far_less_than_a_round_trip() {
    let mut net = Net::long().establish();
    net.download(1000, random_loss(0.04));
    net.download(200, |_| false);
    let lost = net.next_down;
    let held = (0..400).filter(|_| {
        net.download(1, |number| number == lost);
        net.endpoint.is_awaited(lost)
    });
    let held = STEP * held.count() as u32;
    assert!(!held.is_zero() && held < net.delay / 2, "{held:?}");
    assert!(net.received.contains(lost));
}

#[test]
fn datagrams_of_any_size_are_repaired_by_messages_that_fit_any_path() {
    for size in [40, 899, 1452, 2046, 4000] {
        let mut net = Net::long().establish();
        for number in 1..1500 {
            net.size = if number % 3 == 0 { size } else { 300 };
            net.download(1, random_loss(0.03));
        }
        net.run(ms(300));
        assert_eq!(net.never_received(), [], "{size}");
        assert!(
            net.sent("symbol")
                .iter()
                .all(|sent| sent.len() <= MAX_MESSAGE_SIZE)
        );
    }
}

#[test]
fn a_clean_link_soon_gets_no_symbols() {
    let mut net = Net::long().establish();
    net.download(1000, |_| false);
    let early = net.sent("symbol").len();
    net.download(9000, |_| false);
    assert_eq!(net.sent("symbol").len(), early);
    assert!(overhead(&net) < 0.005, "{}", overhead(&net));
}

#[test]
fn a_short_hop_keeps_to_retransmission() {
    let mut net = Net::long();
    net.delay = ms(2);
    let mut net = net.establish();
    net.download(2000, random_loss(0.04));
    assert!(net.sent("feedback").is_empty() && net.sent("symbol").is_empty());
    net.run(ms(50));
    assert_eq!(net.never_received(), []);
}

#[test]
fn a_hop_that_becomes_long_changes_over_and_loses_nothing() {
    let mut net = Net::long();
    net.delay = ms(2);
    let mut net = net.establish();
    for step in 0..100 {
        net.delay = ms(2) + STEP * step;
        net.download(40, random_loss(0.01));
    }
    net.run(ms(300));
    assert!(net.endpoint.stats().packrat.decoded > 0);
    assert_eq!(net.never_received(), []);
}

#[test]
fn an_application_that_cannot_decode_or_declines_gets_retransmissions() {
    let mut declines = Settings::default();
    declines.coding = false;
    for endpoint in [
        Endpoint::new(Settings::default()),
        Endpoint::with_decoding(declines),
    ] {
        let mut net = Net::long();
        net.endpoint = endpoint;
        let mut net = net.establish();
        net.download(2000, random_loss(0.04));
        assert!(net.sent("symbol").is_empty() && !net.sent("repair").is_empty());
    }
}

#[test]
fn the_operators_cap_holds_and_retransmission_does_the_rest() {
    let mut net = capped(5.0);
    net.download(6000, random_loss(0.08));
    net.run(ms(300));
    assert_eq!(net.never_received(), []);
    let symbols = bytes(&net, "symbol") / (6000.0 * net.size as f64);
    assert!((0.02..=0.05).contains(&symbols), "{symbols}");

    let mut net = capped(0.0);
    net.download(1000, random_loss(0.04));
    assert!(net.sent("feedback").is_empty() && !net.sent("eack").is_empty());
}

#[test]
fn an_outage_longer_than_the_window_is_retransmitted_and_never_shown() {
    let mut net = Net::long().establish();
    net.download(2000, random_loss(0.01));
    let first = net.next_down;
    net.lose_next
        .extend([("symbol", usize::MAX), ("listing", usize::MAX)]);
    net.download(300, |_| true);
    net.lose_next.clear();
    for _ in 0..1000 {
        net.download(1, |_| false);
        let missing = (first..first + 300).find(|&number| !net.received.contains(number));
        let is_seen = net.received.contains(first + 300);
        assert!(!is_seen || missing.is_none() || net.endpoint.ack_ceiling() <= missing);
    }
    assert_eq!(net.never_received(), []);
    let reasons = net.endpoint.stats().packrat.loss_reasons;
    assert!(reasons.get(LossReason::Outage) >= 290, "{reasons:?}");
}

#[test]
fn lost_last_packets_are_repaired_though_messages_are_lost_too() {
    let mut net = Net::long().establish();
    net.download(1000, random_loss(0.02));
    net.lose_next.extend([
        ("symbol", 3),
        ("listing", 2),
        ("feedback", 1),
        ("repair", 1),
    ]);
    net.download(6, |_| true);
    net.run(ms(400));
    assert_eq!(net.never_received(), []);
}

#[test]
fn the_first_flight_is_repaired_though_the_accept_is_lost() {
    let mut net = Net::long();
    net.lose_next.insert("accept", 2);
    net.upload(1, |_| false);
    while net.session.is_none() {
        net.run(STEP);
    }
    net.download(30, |number| number == 3);
    net.run(net.delay);
    assert_eq!(net.endpoint.stats().status, Status::Searching);
    assert!(net.endpoint.is_awaited(3));
    net.run(ms(200));
    assert_eq!(net.never_received(), []);
}

#[test]
fn a_proxy_that_offers_but_never_accepts_holds_gaps_only_briefly_and_once() {
    let mut net = Net::long();
    net.lose_next.insert("open", usize::MAX);
    net.upload(1, |_| false);
    net.download(800, |_| false);
    for _ in 0..8000 {
        net.download(1, |number| number % 100 == 0);
        assert_eq!(net.endpoint.ack_ceiling(), None);
    }
}

#[test]
fn a_gap_from_beyond_the_proxy_is_revealed_with_no_round_trip() {
    let mut net = Net::long().establish();
    net.download(500, |_| false);
    let skipped = net.next_down;
    net.next_down += 1;
    let held = (0..400).filter(|_| {
        net.download(1, |_| false);
        net.endpoint.is_awaited(skipped)
    });
    assert!(STEP * (held.count() as u32) < ms(6));
    assert!(net.sent("repair").is_empty());
}

#[test]
fn congestion_is_shown_and_its_losses_stay_unrepaired() {
    let mut net = Net::long().establish();
    net.download(2000, random_loss(0.02));
    net.download(150, |number| number % 3 == 0);
    net.download(1000, |_| false);
    assert!(net.never_received().len() >= 30);
    assert_eq!(net.endpoint.ack_ceiling(), None);
    let reasons = net.endpoint.stats().packrat.loss_reasons;
    assert!(reasons.get(LossReason::ExcessLoss) >= 30, "{reasons:?}");
}

#[test]
fn reordering_and_duplicates_are_not_loss() {
    let mut net = Net::long().establish();
    for number in 1..6000 {
        match number % 23 {
            3 => net.send_down(&[net.delay + ms(3)]),
            9 => net.send_down(&[net.delay, net.delay + STEP]),
            _ => net.download(1, |_| false),
        }
    }
    assert!(net.endpoint.stats().packrat.losses <= 4);
    assert!(overhead(&net) < 0.02, "{}", overhead(&net));
}

#[test]
fn a_late_repair_keeps_its_number_when_only_one_byte_of_it_is_sent() {
    let mut net = Net::long().establish();
    net.download(1000, |_| false);
    net.lose_next.insert("repair", usize::MAX);
    net.download(300, |number| number == 1010);
    let mut expand = |number, nearest| {
        net.endpoint
            .on_datagram(net.now, &datagram(number, net.size));
        net.endpoint.expand_number(nearest, 256)
    };
    assert_eq!(expand(1266, 1266), 1266);
    assert_eq!(expand(1010, 1266), 1010);
}

#[test]
fn with_little_memory_or_none_the_cap_holds_and_gaps_are_revealed() {
    for each in [0, 16 << 10] {
        let mut net = Net::long_within(CacheBudget::new(each, each)).establish();
        for _ in 0..30 {
            net.download(100, random_loss(0.03));
            assert!(net.budget.used() <= each);
        }
        net.run(ms(150));
        assert_eq!(net.endpoint.ack_ceiling(), None);
    }
}

#[test]
fn a_forged_damaged_or_replayed_message_is_refused_and_yields_nothing() {
    let mut net = Net::long().establish();
    net.download(600, random_loss(0.04));
    net.run(ms(200));
    for kind in ["feedback", "listing", "symbol"] {
        let message = net.sent(kind).last().unwrap().to_vec();
        let mut deliver = |bytes: &[u8]| match kind {
            "feedback" => net.tell_proxy(FLOW, false, bytes),
            _ => net.endpoint.handle_message(net.now, bytes),
        };
        assert_eq!(deliver(&message), Err(Rejected::Stale), "{kind}");
        for index in 0..message.len() {
            let mut changed = message.clone();
            changed[index] ^= 0x40;
            assert!(deliver(&changed).is_err() && deliver(&message[..index]).is_err());
        }
    }
    assert_eq!(net.endpoint.poll_decoded(&mut Vec::new()), None);
}
