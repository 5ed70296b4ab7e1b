use std::iter::once;

use super::Codepoint::{Ce, Ect0, Ect1, NotEct};
use super::*;

/// A sender, and a peer that acknowledges each flight.
struct Pair {
    validator: Validator,
    now: Instant,
    next: u64,
    counts: Counts,
}

impl Pair {
    #[allow(clippy::disallowed_methods, reason = "any instant serves as the start")]
    fn new() -> Self {
        Self {
            validator: Validator::new(true),
            now: Instant::now(),
            next: 0,
            counts: Counts::default(),
        }
    }

    fn capable() -> Self {
        let mut pair = Self::new();
        pair.flight(10, Some);
        assert_eq!(pair.validator.state, State::Capable);
        pair
    }

    fn send(&mut self, is_probe: bool) -> (u64, Codepoint) {
        self.next += 1;
        (
            self.next,
            self.validator.on_sent(self.now, self.next, is_probe),
        )
    }

    /// `path` says how each packet arrives, if it does. Returns whether congestion was reported.
    fn flight(&mut self, packets: u64, path: impl Fn(Codepoint) -> Option<Codepoint>) -> bool {
        let mut ranges = Vec::new();
        for _ in 0..packets {
            let (number, sent) = self.send(false);
            if let Some(arrived) = path(sent) {
                self.counts.add(arrived);
                ranges.push(number..number + 1);
            }
        }
        !ranges.is_empty()
            && self
                .validator
                .on_ack(ranges.into_iter(), self.counts.to_report())
                .is_some()
    }

    fn failure(&self) -> Option<Failure> {
        self.validator.state.failure()
    }
}

fn turning_marks_into(arrived: Option<Codepoint>) -> impl Fn(Codepoint) -> Option<Codepoint> {
    move |sent| if sent == Ect0 { arrived } else { Some(sent) }
}

#[test]
fn a_test_marks_every_second_packet_and_then_waits() {
    let mut pair = Pair::new();
    let marked: Vec<_> = (0..20)
        .map(|_| pair.send(false))
        .filter(|sent| sent.1 == Ect0)
        .collect();
    assert_eq!(marked, [2, 4, 6, 8, 10].map(|number| (number, Ect0)));
    assert_eq!(pair.validator.state, State::Unknown);
    assert_eq!(Validator::new(false).on_sent(pair.now, 0, false), NotEct);
}

#[test]
fn each_fault_of_a_path_has_its_reason() {
    for (arrived, failure) in [
        (Some(NotEct), Failure::NoCounts),
        (Some(Ect1), Failure::Remarked),
        (Some(Ce), Failure::AllCe),
        (None, Failure::Dropped),
    ] {
        let mut pair = Pair::new();
        pair.flight(12, turning_marks_into(arrived));
        assert_eq!(pair.failure(), Some(failure));
        assert_eq!([pair.send(false).1, pair.send(false).1], [NotEct; 2]);
        assert_eq!(
            pair.validator.excused().contains(2),
            failure == Failure::Dropped
        );
    }
}

#[test]
fn bleaching_and_false_counts_fail_a_path_that_had_passed() {
    let mut pair = Pair::capable();
    pair.flight(1, turning_marks_into(Some(NotEct)));
    assert_eq!(pair.failure(), Some(Failure::Bleached));
    for ect0 in [1, 1000] {
        let mut pair = Pair::capable();
        pair.counts.ect0 = ect0;
        pair.flight(1, Some);
        assert_eq!(pair.failure(), Some(Failure::Miscounted));
    }
}

#[test]
fn an_outage_brings_another_test_and_no_failure() {
    let mut pair = Pair::new();
    pair.flight(10, |_| None);
    pair.flight(1, Some);
    assert_eq!(pair.validator.state, State::Testing);
    assert!(!pair.validator.excused().contains(2));
    pair.flight(2, Some);
    assert_eq!(pair.validator.state, State::Capable);
}

#[test]
fn a_path_that_begins_to_drop_marks_is_found_by_a_probe() {
    let mut pair = Pair::capable();
    pair.flight(20, turning_marks_into(None));
    let (probe, codepoint) = pair.send(true);
    assert_eq!(codepoint, NotEct);
    pair.validator
        .on_ack(once(probe..probe + 1), Some(pair.counts));
    pair.flight(12, turning_marks_into(None));
    assert_eq!(pair.failure(), Some(Failure::Dropped));
}

#[test]
fn a_mark_is_answered_once_and_an_overtaken_ack_fails_nothing() {
    let mut pair = Pair::capable();
    let old = pair.counts;
    assert!(pair.flight(1, turning_marks_into(Some(Ce))));
    assert_eq!(pair.validator.on_ack(once(1..11), Some(old)), None);
    assert!(!pair.flight(1, Some));
    assert_eq!(pair.validator.state, State::Capable);
}

#[test]
fn a_mark_on_a_late_packet_is_answered_at_once() {
    let mut pair = Pair::capable();
    pair.flight(1, |_| None);
    pair.flight(1, Some);
    pair.counts.add(Ce);
    assert!(
        pair.validator
            .on_ack(once(1..13), Some(pair.counts))
            .is_some()
    );
}

#[test]
fn a_new_path_is_tested_afresh() {
    let mut pair = Pair::new();
    pair.flight(10, turning_marks_into(Some(Ect1)));
    pair.validator.on_path_changed();
    pair.flight(10, Some);
    assert_eq!(pair.validator.state, State::Capable);
    pair.validator.on_path_changed();
    pair.flight(10, turning_marks_into(Some(NotEct)));
    assert_eq!(pair.failure(), Some(Failure::Bleached));
}

#[test]
fn counts_stay_valid_across_a_held_gap() {
    let (mut pair, mut held) = (Pair::new(), HeldCounts::default());
    let sent: Vec<_> = (0..10).map(|_| pair.send(false)).collect();
    for &(number, codepoint) in sent.iter().filter(|sent| sent.0 != 4) {
        held.on_received(number, codepoint);
    }
    pair.validator.on_ack(once(1..4), Some(held.through(3)));
    held.on_received(4, Ect0);
    pair.validator.on_ack(once(1..11), Some(held.through(10)));
    assert_eq!(
        (pair.validator.state, pair.validator.reported.ect0),
        (State::Capable, 5)
    );
}
