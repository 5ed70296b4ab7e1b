//! Honest streams over links that lose, reorder and duplicate.

use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use sidekick_coding::{MAX_PACKET_SIZE, SymbolError};

use crate::stream::Stream;

#[derive(Clone, Debug)]
struct Link {
    loss: f64,
    burst: usize,
    reordering: usize,
}

#[derive(Clone)]
enum Arrival {
    Packet(usize),
    Symbol(Range<usize>),
}

fn links() -> impl Strategy<Value = Link> {
    let reordering = prop_oneof![Just(0), 0..20_usize, 0..900_usize];
    (0.0..0.5, 1..40_usize, reordering).prop_map(|(loss, burst, reordering)| Link {
        loss,
        burst,
        reordering,
    })
}

/// Sends every packet, with a symbol after each `interval` of them.
fn send(stream: &mut Stream, link: &Link, window: usize, interval: usize, seed: u64) {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    let mut arrivals = Vec::new();
    let mut burst_left = 0;
    for end in 1..=stream.packets.len() {
        let symbol =
            (end % interval == 0).then(|| Arrival::Symbol(end.saturating_sub(window)..end));
        for arrival in [Arrival::Packet(end - 1)].into_iter().chain(symbol) {
            if burst_left == 0 && rng.random_bool(link.loss / link.burst as f64) {
                burst_left = rng.random_range(1..=link.burst);
            }
            if burst_left > 0 {
                burst_left -= 1;
                continue;
            }
            for _ in 0..1 + usize::from(rng.random_bool(0.02)) {
                arrivals.push((end + rng.random_range(0..=link.reordering), arrival.clone()));
            }
        }
    }
    arrivals.sort_by_key(|(time, _)| *time);
    for (_, arrival) in arrivals {
        match arrival {
            Arrival::Packet(index) => stream.deliver([index]),
            Arrival::Symbol(window) => match stream.repair(window) {
                Ok(()) | Err(SymbolError::TooOld | SymbolError::TooManyUnknowns) => {}
                Err(error) => panic!("an honest symbol was refused: {error}"),
            },
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn retransmitting_the_packets_without_equations_recovers_the_rest(
        seed: u64,
        base in prop_oneof![Just(0), 0..u64::MAX - 3000, Just(u64::MAX - 3000)],
        count in 1..=3000_usize,
        longest in prop_oneof![4 => 1..100_usize, 1 => 1..=MAX_PACKET_SIZE],
        link in links(),
        window in 1..=255_usize,
        interval in 1..20_usize,
    ) {
        let mut stream = Stream::new(seed, count, 1..=longest);
        stream.base = base;
        send(&mut stream, &link, window, interval, seed);

        let mut asked = stream.missing();
        asked.retain(|&index| !stream.has_equation_for(index));
        asked.sort_by_key(|&index| (index as u64).wrapping_mul(seed));
        for index in asked {
            prop_assert!(!stream.known.contains(&index), "packet {index} was not needed");
            stream.deliver([index]);
        }
        prop_assert_eq!(stream.missing(), []);
    }

    #[test]
    fn late_packets_in_any_order_leave_no_equation(seed: u64, link in links(), window in 1..=255_usize) {
        let mut stream = Stream::new(seed, 2000, 1..=70);
        send(&mut stream, &link, window, 8, seed);
        let mut late = stream.missing();
        late.sort_by_key(|&index| (index as u64).wrapping_mul(seed));
        stream.deliver(late);
        prop_assert!((0..2000).all(|index| !stream.has_equation_for(index)));
    }

    #[test]
    fn a_few_more_symbols_than_losses_recover_a_window(
        seed: u64,
        lost in prop::collection::btree_set(0..255_usize, 1..=64),
        lengths in prop_oneof![Just(1..=MAX_PACKET_SIZE), Just(1350..=1350), Just(1..=40)],
    ) {
        let mut stream = Stream::new(seed, 255, lengths);
        stream.deliver((0..255).filter(|index| !lost.contains(index)));
        for _ in 0..lost.len() + 6 {
            prop_assert_eq!(stream.repair(0..255), Ok(()));
        }
        prop_assert_eq!(stream.recovered.len(), lost.len());
    }
}
