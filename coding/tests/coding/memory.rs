//! Memory stays bounded whatever the input, and the steady state allocates none.

use allocation_counter::measure;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{Rng, RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use sidekick_coding::{Decoder, Encoder, MAX_PACKET_SIZE, SymbolId};

use crate::stream::Stream;

/// The limit that docs/coding.md states.
const MAX_DECODER_BYTES: u64 = 3_000_000;

#[test]
fn nothing_is_allocated_before_the_first_packet() {
    let allocations = measure(|| {
        let (_encoder, mut decoder) = (Encoder::default(), Decoder::default());
        decoder.forget_before(7);
        assert!(!decoder.has_equation_for(7) && decoder.poll_recovered().is_none());
    });
    assert_eq!(allocations.count_total, 0);
}

#[test]
fn the_steady_state_allocates_nothing() {
    let packets = Stream::new(1, 100, 1..=1400).packets;
    let packet = |position: u64| &packets[position as usize % 100][..];
    let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
    let mut run = |start: u64| {
        let mut recovered = 0;
        for position in start..start + 20_000 {
            if position % 100 >= 5 {
                decoder.add_packet(position, packet(position));
            }
            if position % 8 == 0 {
                let id = SymbolId {
                    first: position - 63,
                    count: 64,
                    key: position as u16,
                };
                let window = (id.first..=position).map(|position| [packet(position), &[]]);
                assert_eq!(
                    decoder.add_symbol(id, encoder.encode(id.key, window)),
                    Ok(())
                );
            }
            while decoder.poll_recovered().is_some() {
                recovered += 1;
            }
        }
        assert!(recovered > 950);
    };
    run(100);
    assert_eq!(measure(|| run(20_100)).count_total, 0);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn arbitrary_symbols_and_packets_keep_the_decoder_within_its_memory(
        seed: u64,
        base in prop_oneof![Just(0), any::<u64>(), Just(u64::MAX - 300)],
        spread in prop_oneof![1..100_u64, 1..6000_u64, Just(u64::MAX)],
        drift in 0..20_u64,
        longest_window in prop_oneof![1..4_u8, Just(64), Just(255)],
        packet_share in 0..80_u32,
        polls: bool,
    ) {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let mut noise = [0; 2100];
        rng.fill_bytes(&mut noise);
        let allocations = measure(|| {
            let mut decoder = Decoder::default();
            for step in 0..2000 {
                let position = base.wrapping_add(step * drift).wrapping_add(rng.random_range(0..spread));
                // A small length field and zero padding give some solutions that are possible.
                let mut bytes = if rng.random() { noise } else { [0; 2100] };
                bytes[..2].copy_from_slice(&[0, rng.random()]);
                let bytes = &bytes[..rng.random_range(0..=bytes.len())];
                match rng.random_range(0..100) {
                    99 => decoder.forget_before(position),
                    draw if draw < packet_share => decoder.add_packet(position, bytes),
                    _ => {
                        let count = rng.random_range(0..=longest_window);
                        let id = SymbolId { first: position, count, key: rng.random() };
                        let _ = decoder.add_symbol(id, bytes);
                    }
                }
                while polls && let Some((position, packet)) = decoder.poll_recovered() {
                    assert!((1..=MAX_PACKET_SIZE).contains(&packet.len()));
                    assert!(!decoder.has_equation_for(position));
                }
            }
        });
        prop_assert!(allocations.bytes_max <= MAX_DECODER_BYTES, "{allocations:?}");
    }
}
