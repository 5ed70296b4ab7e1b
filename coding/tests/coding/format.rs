//! The encoder against a direct reading of docs/coding.md.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use sidekick_coding::{Encoder, MAX_PACKET_SIZE, MAX_WINDOW};

use crate::stream::Stream;

fn multiply(a: u8, b: u8) -> u8 {
    let product = (0..8).fold(0, |sum, bit| {
        sum ^ (u16::from(a) * u16::from(b & (1 << bit)))
    });
    (0..7).rev().fold(product, |rest, bit| {
        rest ^ ((rest >> (8 + bit)) * (0x11d << bit))
    }) as u8
}

fn draw(key: u16, n: u64, bound: u64) -> u64 {
    let mut x = 256 * u64::from(key) + n / 4 + 1;
    for _ in 0..3 {
        x = x.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        x ^= x >> 32;
    }
    (((x >> (16 * (n % 4))) & 0xffff) * bound) >> 16
}

fn coefficient(key: u16, index: u64) -> u8 {
    let class = (draw(key, 17 + index / 16, 17) + index % 16) % 17;
    1 + draw(key, class, 255) as u8
}

fn symbol(key: u16, packets: &[Vec<u8>]) -> Vec<u8> {
    let mut symbol = vec![0; 2];
    for (index, packet) in (0..).zip(packets.iter().take(MAX_WINDOW)) {
        let packet = if packet.len() > MAX_PACKET_SIZE {
            &[]
        } else {
            &packet[..]
        };
        let source = [&(packet.len() as u16).to_be_bytes(), packet].concat();
        symbol.resize(symbol.len().max(source.len()), 0);
        let coefficient = coefficient(key, index);
        for (sum, byte) in symbol.iter_mut().zip(source) {
            *sum ^= multiply(coefficient, byte);
        }
    }
    symbol
}

#[test]
fn the_manuals_example_holds() {
    let coefficients = [0, 1, 2, 16, 254].map(|index| coefficient(7, index));
    let packets = [&b"a"[..], b"bcd", b"ef"].map(|packet| [packet, &[]]);
    let mut encoder = Encoder::default();
    assert_eq!(coefficients, [0xd3, 0x09, 0x31, 0xcf, 0x79]);
    assert_eq!(
        encoder.encode(7, packets.into_iter()),
        [0x00, 0xaa, 0x40, 0x48, 0x63]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_packets_cut_anywhere_give_the_specified_symbol(
        seed: u64,
        key: u16,
        count in 0..300_usize,
        lengths in prop_oneof![Just(0..=2200), Just(0..=3), Just(99..=100), Just(2045..=2047)],
        cut in prop_oneof![Just(usize::MAX), 0..2200_usize],
    ) {
        let packets = Stream::new(seed, count, lengths).packets;
        let pieces = packets.iter().map(|packet| packet.split_at(cut.min(packet.len())).into());
        let mut encoder = Encoder::default();
        encoder.encode(key, [[&[0xff; MAX_PACKET_SIZE][..], &[]]].into_iter());
        prop_assert_eq!(encoder.encode(key, pieces), symbol(key, &packets));
    }

    /// Packets of one length share passes, and a change of length ends the sharing.
    #[test]
    fn stretches_of_equal_packets_give_the_specified_symbol(
        seed: u64,
        key: u16,
        stretches in prop::collection::vec(
            (select(&[0, 40, 1200, 1350, 1500][..]), prop_oneof![1..3_usize, 1..80_usize]),
            0..8,
        ),
    ) {
        let packets: Vec<_> = (0..)
            .zip(stretches)
            .flat_map(|(n, (length, count))| Stream::new(seed ^ n, count, length..=length).packets)
            .collect();
        let pieces = packets.iter().map(|packet| [&packet[..], &[]]);
        let mut encoder = Encoder::default();
        prop_assert_eq!(encoder.encode(key, pieces), symbol(key, &packets));
    }
}
