//! Discovery, routes, teardown, and a proxy that goes away.

use sidekick_protocol::proxy::Acceptor;
use sidekick_protocol::{Assist, Settings, Status};

use crate::harness::{Net, ms};

#[test]
fn a_session_is_up_after_two_near_round_trips_and_measures_them() {
    let mut net = Net::idle(Settings::default());
    net.upload(1, |_| false);
    net.run(ms(9));
    let stats = net.endpoint.stats();
    assert_eq!(
        (stats.status, stats.near_rtt_ms),
        (Status::Assisted, Some(4.0))
    );
}

#[test]
fn nothing_is_sent_before_the_base_connection_or_with_assistance_off() {
    let mut net = Net::idle(Settings::default());
    net.run(ms(100));
    assert!(net.log.is_empty());

    let mut net = Net::idle(Settings::new(Assist::Off));
    net.upload(100, |_| false);
    assert!(net.log.is_empty());
}

#[test]
fn the_handshake_survives_the_loss_of_each_message() {
    let mut net = Net::idle(Settings::default());
    net.lose_next
        .extend([("discover", 1), ("offer", 1), ("open", 2), ("accept", 2)]);
    let mut net = net.establish();
    net.upload(50, |number| number == 20);
    net.run(ms(50));
    assert_eq!(net.lost_numbers(), [20]);
}

#[test]
fn the_proxy_sends_an_unproven_address_no_more_than_it_received() {
    let net = Net::established(Settings::default());
    assert!(net.sent("offer")[0].len() <= net.sent("discover")[0].len());
    assert!(net.sent("accept")[0].len() <= net.sent("open")[0].len());
}

#[test]
fn without_a_proxy_the_search_backs_off() {
    let mut net = Net::idle(Settings::default());
    net.acceptor = None;
    for _ in 0..600 {
        net.upload(1, |_| false);
        net.run(ms(100));
    }
    assert!(
        (10..=15).contains(&net.log.len()),
        "{} tries in a minute",
        net.log.len()
    );
}

#[test]
fn messages_take_the_base_connection_where_the_proxy_cannot_be_reached_directly() {
    let mut net = Net::idle(Settings::default());
    net.direct_works = false;
    let mut net = net.establish();
    net.download(50, |number| number == 20);
    net.run(ms(50));
    assert!(net.never_received().is_empty());
}

#[test]
fn closing_ends_the_session_and_so_does_silence() {
    let mut net = Net::established(Settings::default());
    let is_over = |net: &Net, after| {
        net.session
            .as_ref()
            .is_some_and(|s| s.is_over(net.now + after))
    };
    assert!(!is_over(&net, ms(20_000)) && is_over(&net, ms(30_000)));
    net.endpoint.close();
    net.run(ms(5));
    assert!(is_over(&net, ms(0)));
}

#[test]
fn a_dead_proxy_holds_nothing_back_and_a_restarted_one_is_found_again() {
    let mut net = Net::established(Settings::default());
    (net.acceptor, net.session) = (None, None);
    net.download(800, |number| number % 50 == 10);
    assert_eq!(net.endpoint.stats().status, Status::Silent);
    assert_eq!(net.endpoint.ack_ceiling(), None);

    net.acceptor = Acceptor::new(net.now, net.budget.clone()).ok();
    net.download(2400, |_| false);
    assert_eq!(net.endpoint.stats().sessions, 2);
    let lost = net.next_down + 10;
    net.download(100, |number| number == lost);
    assert!(net.received.contains(lost));
}

#[test]
fn a_session_outlasts_an_outage() {
    let mut net = Net::established(Settings::default());
    net.lose_next.extend([
        ("eack", usize::MAX),
        ("control", usize::MAX),
        ("discover", usize::MAX),
    ]);
    net.download(1000, |_| false);
    assert_eq!(net.endpoint.stats().status, Status::Silent);
    net.lose_next.clear();
    net.download(2000, |number| number == 2900);
    assert_eq!(net.endpoint.stats().sessions, 1);
    assert!(net.never_received().is_empty());
}
