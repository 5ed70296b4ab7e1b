//! The decoder's promises and limits, one script each.

use sidekick_coding::{MAX_PACKET_SIZE, SymbolError, SymbolId};

use crate::stream::Stream;

fn stream(count: usize) -> Stream {
    Stream::new(1, count, 40..=60)
}

#[test]
fn a_packet_is_recovered_while_older_ones_are_still_unknown() {
    let mut stream = stream(3);
    assert_eq!(stream.repair(0..3), Ok(()));
    assert_eq!(stream.repair(2..3), Ok(()));
    assert_eq!(stream.recovered, [2]);
    assert!(stream.has_equation_for(0) && !stream.has_equation_for(1));
}

#[test]
fn a_very_late_packet_solves_the_others() {
    for late in 0..3 {
        let mut stream = stream(5000);
        assert_eq!(stream.repair(0..3), Ok(()));
        assert_eq!(stream.repair(0..3), Ok(()));
        stream.deliver(3..5000);
        stream.deliver([late, late]);
        assert_eq!((stream.recovered.len(), stream.missing()), (2, vec![]));
    }
}

#[test]
fn a_repeated_symbol_adds_nothing() {
    let mut stream = stream(2);
    let (id, mut symbol) = stream.encode(0..2);
    assert_eq!(stream.decoder.add_symbol(id, &symbol), Ok(()));
    assert_eq!(stream.decoder.add_symbol(id, &symbol), Ok(()));
    symbol[9] ^= 1;
    assert_eq!(
        stream.decoder.add_symbol(id, &symbol),
        Err(SymbolError::Inconsistent)
    );
    stream.deliver([0]);
    assert_eq!(stream.recovered, [1]);
}

#[test]
fn an_abandoned_equation_lasts_while_a_window_can_cover_it() {
    let mut stream = stream(600);
    assert_eq!(stream.repair(0..2), Ok(()));
    stream.deliver(2..512);
    stream.decoder.forget_before(1);
    assert!(stream.has_equation_for(0));
    stream.deliver([512]);
    stream.decoder.forget_before(1);
    assert!(!stream.has_equation_for(0));
}

#[test]
fn empty_and_overlong_packets_are_coded_but_not_recovered() {
    for length in [0, MAX_PACKET_SIZE + 1] {
        for received in [None, Some(0)] {
            let mut stream = stream(3);
            stream.packets[0] = vec![1; length];
            stream.deliver(received);
            assert_eq!(stream.repair(0..1), Ok(()));
            assert_eq!(stream.repair(0..2), Ok(()));
            assert_eq!(stream.recovered, [1]);
        }
    }
}

#[test]
fn each_refusal_names_its_cause() {
    let mut stream = stream(1000);
    stream.deliver(0..1000);
    for (first, count, length, expected) in [
        (990, 0, 100, Err(SymbolError::EmptyWindow)),
        (990, 5, 1, Err(SymbolError::BadLength)),
        (990, 5, 2049, Err(SymbolError::BadLength)),
        (990, 5, 2048, Ok(())),
        (u64::MAX, 1, 100, Err(SymbolError::PositionOverflow)),
        (487, 5, 100, Err(SymbolError::TooOld)),
        (488, 5, 100, Ok(())),
        (999 + 4097, 5, 100, Err(SymbolError::TooNew)),
        (999 + 4096, 5, 100, Ok(())),
        (990, 75, 100, Err(SymbolError::TooManyUnknowns)),
        (990, 74, 100, Ok(())),
        (990, 12, 10, Err(SymbolError::Inconsistent)),
    ] {
        let id = SymbolId {
            first,
            count,
            key: 0,
        };
        assert_eq!(
            stream.decoder.add_symbol(id, &vec![0; length]),
            expected,
            "{id:?}"
        );
    }
}

#[test]
fn an_impossible_solution_is_discarded_and_can_be_solved_again() {
    // The first offset is in the length field, and the second is in the padding.
    for offset in [0, 30] {
        let mut stream = stream(2);
        stream.packets[1].truncate(10);
        stream.deliver([0]);
        let (id, mut symbol) = stream.encode(0..2);
        symbol[offset] ^= 1;
        assert_eq!(
            stream.decoder.add_symbol(id, &symbol),
            Err(SymbolError::Inconsistent)
        );
        assert_eq!(stream.decoder.poll_recovered(), None);
        assert_eq!(stream.repair(0..2), Ok(()));
        assert_eq!(stream.recovered, [1]);
    }
}

#[test]
fn the_oldest_equation_makes_way() {
    let mut stream = stream(2 * 129);
    for pair in 0..129 {
        assert_eq!(stream.repair(2 * pair..2 * pair + 2), Ok(()));
    }
    assert!(!stream.has_equation_for(0));
    assert!((1..129).all(|pair| stream.has_equation_for(2 * pair)));
}

#[test]
fn an_equation_with_too_many_unknowns_is_dropped() {
    let mut stream = stream(1000);
    for first in (0..900).step_by(32) {
        assert_eq!(stream.repair(first..first + 64), Ok(()));
    }
    assert!(!stream.has_equation_for(0) && stream.has_equation_for(896));
}

#[test]
fn the_queue_keeps_the_newest_packets() {
    let mut stream = stream(300);
    for index in 0..300 {
        let (id, symbol) = stream.encode(index..index + 1);
        assert_eq!(stream.decoder.add_symbol(id, &symbol), Ok(()));
    }
    stream.deliver([0]);
    assert_eq!(stream.recovered, Vec::from_iter(44..300));
}
