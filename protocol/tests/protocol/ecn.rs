//! A repair keeps its datagram's ECN codepoint, and a mark on the repair counts too.

use sidekick_protocol::{Ecn, Settings};

use crate::harness::{Net, datagram, ms};

fn count(net: &Net, ecn: Ecn) -> usize {
    net.reported.values().filter(|&&other| other == ecn).count()
}

/// Loses one datagram in 25, and checks that all are repaired.
fn download(net: &mut Net, ecn_of: fn(u64) -> Ecn, packets: u64) {
    net.ecn_of = ecn_of;
    net.reported.clear();
    net.download(packets, |number| number % 25 == 7);
    net.download(100, |_| false);
    net.run(ms(200));
    assert_eq!(net.reported.len() as u64, packets + 100);
}

fn assert_unchanged(net: &Net) {
    for (&number, &ecn) in &net.reported {
        assert_eq!(ecn, (net.ecn_of)(number), "packet {number}");
    }
}

fn every_codepoint(number: u64) -> Ecn {
    Ecn::from_bits(number as u8)
}

#[test]
fn a_retransmission_has_its_datagrams_codepoint() {
    let mut net = Net::established(Settings::default());
    download(&mut net, every_codepoint, 500);
    assert_unchanged(&net);
    assert!(net.sent("repair").len() >= 20);
}

#[test]
fn so_has_a_decoded_datagram() {
    for ecn_of in [every_codepoint, |_| Ecn::Ect0, |_| Ecn::NotEct] {
        let mut net = Net::long().establish();
        download(&mut net, ecn_of, 500);
        assert_unchanged(&net);
        assert!(net.endpoint.stats().packrat.decoded >= 10);
    }
}

#[test]
fn so_has_a_retransmission_under_coded_repair() {
    let mut net = Net::long().establish();
    net.lose_next.insert("symbol", usize::MAX);
    download(&mut net, every_codepoint, 500);
    assert_unchanged(&net);
    assert!(net.sent("repair").len() >= 20);
}

#[test]
fn a_mark_on_a_symbol_moves_to_a_packet_that_is_ect() {
    let mut net = Net::long().establish();
    net.mark_next.insert("symbol", 3);
    download(
        &mut net,
        |number| {
            if number % 2 == 0 {
                Ecn::Ect1
            } else {
                Ecn::NotEct
            }
        },
        500,
    );
    let counts = [Ecn::Ce, Ecn::Ect1, Ecn::NotEct].map(|ecn| count(&net, ecn));
    assert_eq!(counts, [3, 297, 300]);
}

#[test]
fn the_symbols_of_a_flow_without_ecn_cannot_be_marked() {
    let mut net = Net::long().establish();
    net.mark_next.insert("symbol", 3);
    download(&mut net, |_| Ecn::NotEct, 500);
    assert_eq!(net.mark_next["symbol"], 3);
}

#[test]
fn a_mark_on_a_replayed_symbol_does_not_count() {
    let mut net = Net::long().establish();
    download(&mut net, |_| Ecn::Ect0, 200);
    let symbol = net.sent("symbol").last().unwrap().to_vec();
    net.deliver(&symbol, Ecn::Ce);
    download(&mut net, |_| Ecn::Ect0, 0);
    assert_unchanged(&net);
}

#[test]
fn a_mark_on_either_copy_of_a_repair_counts_once() {
    let mut net = Net::established(Settings::default());
    net.mark_next.insert("repair", 1);
    download(&mut net, |_| Ecn::Ect0, 50);
    assert_eq!((net.reported[&7], count(&net, Ecn::Ce)), (Ecn::Ce, 1));
    // The first came as CE, the second was repaired, and the third was never lost.
    for number in [7, 32, 32, 33] {
        net.deliver(&datagram(number, net.size), Ecn::Ce);
    }
    download(&mut net, |_| Ecn::Ect0, 0);
    assert_eq!(count(&net, Ecn::Ce), 1);
}

#[test]
fn a_mark_that_finds_no_packet_within_a_round_trip_lapses() {
    let mut net = Net::established(Settings::default());
    download(&mut net, |_| Ecn::Ect0, 50);
    net.deliver(&datagram(7, net.size), Ecn::Ce);
    net.run(ms(70));
    download(&mut net, |_| Ecn::Ect0, 0);
    assert_unchanged(&net);
}
