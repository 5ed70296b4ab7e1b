//! What a receiver gets from eACKs, and which gaps it holds.

use sidekick_protocol::proxy::CacheBudget;
use sidekick_protocol::{EackKind, Goal, Settings};

use crate::harness::{DELAY, Net, STEP, datagram, ms};

#[test]
fn each_lost_packet_is_repaired_with_the_original_bytes() {
    for kind in [EackKind::Riblt, EackKind::PowerSums] {
        let mut settings = Settings::default();
        settings.eack = kind;
        let mut net = Net::established(settings);
        let lost = |number| number % 29 == 5 || (500..510).contains(&number);
        net.download(2000, lost);
        net.run(ms(50));
        let mut repairs = net.sent("repair");
        let count = repairs.len();
        repairs.sort_unstable();
        repairs.dedup();
        assert!(
            count <= repairs.len() + 4,
            "only a tail probe may repeat one"
        );
        assert_eq!(
            repairs,
            (1..2001)
                .filter(|&n| lost(n))
                .map(|number| datagram(number, net.size))
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_gap_is_held_until_its_repair_though_eacks_and_repairs_are_lost() {
    let mut net = Net::established(Settings::default());
    net.download(20, |_| false);
    net.lose_next
        .extend([("eack", 2), ("repair", 2), ("verdict", 1)]);
    net.download(12, |number| number == 22);
    while !net.received.contains(22) {
        assert!(net.endpoint.is_awaited(22));
        net.run(STEP);
    }
    assert!(!net.endpoint.is_awaited(22));
}

#[test]
fn packets_behind_a_repaired_gap_are_released_in_steps() {
    let mut net = Net::distant();
    let mut ceilings = Vec::new();
    for _ in 0..300 {
        net.download(1, |number| number == 210);
        ceilings.extend(net.endpoint.ack_ceiling());
    }
    assert_eq!(net.endpoint.ack_ceiling(), None);
    ceilings.dedup();
    assert_eq!(ceilings[0], 210);
    assert!(ceilings.len() > 10, "{ceilings:?}");
    assert!(ceilings.windows(2).all(|pair| pair[1] - pair[0] <= 10));
}

#[test]
fn a_leap_in_packet_numbers_does_not_prolong_the_release() {
    let mut net = Net::distant();
    net.download(20, |number| number == 210);
    net.next_down += 1 << 12;
    net.download(300, |_| false);
    assert_eq!(net.endpoint.ack_ceiling(), None);
}

#[test]
fn a_manifest_reveals_a_skipped_number_well_before_a_verdict_could() {
    let held_for = |manifests_lost| {
        let mut net = Net::distant();
        net.lose_next.insert("manifest", manifests_lost);
        let skipped = net.next_down;
        net.next_down += 1;
        let held = (0..200).filter(|_| {
            net.download(1, |_| false);
            net.endpoint.is_awaited(skipped)
        });
        STEP * held.count() as u32
    };
    assert!(held_for(0) <= ms(3), "{:?}", held_for(0));
    assert!((ms(19)..ms(25)).contains(&held_for(usize::MAX)));
}

#[test]
fn manifests_stop_when_eacks_do() {
    let mut net = Net::distant();
    net.lose_next.insert("eack", usize::MAX);
    net.download(400, |_| false);
    let sent = net.sent("manifest").len();
    net.download(400, |_| false);
    assert_eq!(net.sent("manifest").len(), sent);
}

#[test]
fn a_manifest_does_not_reveal_a_near_loss() {
    let mut net = Net::distant();
    net.download(200, |number| number == 250);
    assert!(!net.sent("manifest").is_empty());
    assert_eq!(net.never_received(), []);
    assert_eq!(net.endpoint.stats().packrat.gaps_unfillable, 0);
}

#[test]
fn a_gap_that_the_proxy_never_saw_is_revealed_after_one_near_round_trip() {
    let mut net = Net::established(Settings::default());
    net.download(20, |_| false);
    net.next_down += 1;
    net.download(10, |_| false);
    assert_eq!(net.endpoint.ack_ceiling(), Some(21));
    net.download(18, |_| false);
    assert_eq!(net.endpoint.ack_ceiling(), None);
    assert!(net.sent("repair").is_empty());
}

#[test]
fn of_a_gap_with_both_causes_the_near_loss_is_repaired_and_the_rest_revealed() {
    let mut net = Net::established(Settings::default());
    net.download(20, |number| number == 20);
    net.next_down += 2;
    net.download(30, |_| false);
    assert_eq!(net.never_received(), [21, 22]);
    assert_eq!(net.endpoint.ack_ceiling(), None);
}

#[test]
fn lost_last_packets_are_repaired() {
    let mut net = Net::established(Settings::default());
    net.lose_next.insert("repair", 1);
    net.download(40, |number| number > 30);
    net.run(ms(40));
    assert_eq!(net.never_received(), []);
}

#[test]
fn a_failed_decode_asks_for_more_symbols_and_does_not_reset() {
    let mut net = Net::established(Settings::default());
    net.lose_next.insert("eack", 12);
    net.download(600, |number| number % 6 == 5 && number < 100);
    let stats = net.endpoint.stats().packrat;
    assert!(stats.decode_failures > 0 && stats.resets == 0, "{stats:?}");
    assert_eq!(net.never_received(), []);
}

#[test]
fn a_gap_past_the_sketch_resets_and_repairs_resume() {
    let mut net = Net::established(Settings::default());
    net.lose_next.insert("repair", usize::MAX);
    net.download(400, |number| (100..400).contains(&number));
    net.lose_next.clear();
    net.download(2600, |number| number == 2900);
    assert_eq!(net.endpoint.stats().packrat.resets, 1);
    assert!(net.received.contains(2900));
}

#[test]
fn reordering_and_duplicates_cause_no_reset_and_few_repairs() {
    let mut net = Net::established(Settings::default());
    for number in 1..4000 {
        match number % 23 {
            3 => net.send_down(&[DELAY + 6 * STEP]),
            9 => net.send_down(&[DELAY, DELAY + STEP]),
            _ => net.download(1, |_| number == 3000),
        }
    }
    net.run(ms(50));
    assert_eq!(
        (net.never_received(), net.endpoint.stats().packrat.resets),
        (vec![], 0)
    );
    assert!(
        net.sent("repair").len() <= 4,
        "{} repairs",
        net.sent("repair").len()
    );
}

#[test]
fn a_thin_stream_sends_eacks_only_on_a_gap_and_survives_eviction() {
    let mut settings = Settings::default();
    settings.goal = Goal::Latency;
    let mut net = Net::new(settings, CacheBudget::new(1 << 20, 16 << 10)).establish();
    let at_start = net.sent("eack").len();
    net.download(1000, |_| false);
    assert_eq!(net.sent("eack").len(), at_start);
    assert!(net.budget.used() <= 16 << 10);
    net.download(100, |number| number == 1050);
    assert_eq!(
        (net.never_received(), net.endpoint.stats().packrat.resets),
        (vec![], 0)
    );
}

#[test]
fn with_no_memory_gaps_are_revealed_and_with_no_session_memory_is_returned() {
    let mut net = Net::new(Settings::default(), CacheBudget::new(0, 1 << 20)).establish();
    net.download(100, |number| number == 20);
    assert_eq!(
        (net.never_received(), net.endpoint.ack_ceiling()),
        (vec![20], None)
    );

    let mut net = Net::established(Settings::default());
    net.download(100, |_| false);
    assert!(net.budget.used() > 0);
    net.session = None;
    assert_eq!(net.budget.used(), 0);
}

#[test]
fn repairs_never_exceed_half_of_what_was_forwarded() {
    let mut net = Net::established(Settings::default());
    net.lose_next.insert("repair", usize::MAX);
    net.download(1000, |number| number % 4 == 0);
    assert!((100..=16 + 500).contains(&net.sent("repair").len()));
}
