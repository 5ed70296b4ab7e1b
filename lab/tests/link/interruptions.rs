//! Handovers and outages.

use std::collections::BTreeSet;

use sidekick_lab::{Direction, Exposure, Fate, Link};

use crate::{BDP, MS, offer, pass, spec};

#[test]
fn an_outage_loses_all_that_leaves_during_it_even_from_an_exempt_flow() {
    let spec = spec(|s| (s.outage_at, s.outage_length) = (vec![100 * MS, 300 * MS], 50 * MS));
    let link = Link::new(&spec, Direction::Up, BDP, 1);
    let fates = pass(link, Exposure::Exempt, 200, 2 * MS).fates;
    let lost = (0..200).filter(|&n| fates[n] == Fate::RandomDrop);
    assert!(lost.eq((50..75).chain(150..175)));
}

#[test]
fn each_handover_loses_its_length_and_brings_a_new_delay() {
    let spec = spec(|s| {
        s.handover_period = Some(200 * MS);
        (s.handover_length, s.handover_delay) = (20 * MS, 12 * MS);
    });
    let passage = offer(&spec, 2000, 2 * MS);
    for (n, fate) in passage.fates.iter().enumerate() {
        assert_eq!(*fate == Fate::RandomDrop, n >= 100 && n % 100 < 10, "{n}");
    }
    let delays: BTreeSet<_> = passage.times().collect();
    assert_eq!((delays.len(), delays.first()), (20, Some(&(21 * MS))));
    assert!((30 * MS..=33 * MS).contains(delays.last().unwrap()));
}

#[test]
fn a_handover_to_a_shorter_delay_keeps_the_order() {
    let spec = spec(|s| (s.handover_period, s.handover_delay) = (Some(50 * MS), 40 * MS));
    let arrivals = offer(&spec, 1000, MS).arrivals;
    assert!(arrivals.iter().map(|(n, _)| *n).eq(0..1000));
}
