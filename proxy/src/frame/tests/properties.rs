//! Seeded round trips, and damage that must never cause a panic.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

fn links() -> impl Strategy<Value = Link> {
    let tag = (select(&VlanTag::PROTOCOLS), any::<u16>())
        .prop_map(|(protocol, control)| VlanTag { protocol, control });
    let framed = (vec(tag, 0..=2), any::<Option<u16>>())
        .prop_map(|(tags, session)| ethernet([0, 1].map(|at| tags.get(at).copied()), session));
    prop_oneof![1 => Just(Link::Bare), 5 => framed]
}

fn offloads() -> impl Strategy<Value = Offload> {
    let udp =
        (1..100_usize, proptest::option::of(0..100_usize)).prop_map(|(size, header_offset)| {
            Offload::Udp {
                size: NonZeroUsize::new(size).unwrap(),
                header_offset,
            }
        });
    prop_oneof![4 => Just(Offload::None), 4 => udp, 1 => Just(Offload::Other)]
}

/// Sound frames with a few bytes changed and perhaps cut short, which reach far deeper into the
/// parser than random bytes do.
fn damaged_frames(link: Link) -> impl Strategy<Value = Vec<u8>> {
    let mut sound = vec![built(link, V4, &[7; 30]), built(link, V6, &[7; 30])];
    for version in [ip::Version::V4, ip::Version::V6] {
        for packet in fragments(version, 1, &[7; 20]) {
            let mut header = Vec::new();
            link.write(version, packet.len() as u16, &mut header);
            sound.push([header, packet].concat());
        }
    }
    let byte = prop_oneof![any::<u8>(), select(&[0, 1, 17, 43, 44, 51, 60, 255])];
    let cut = proptest::option::weighted(0.2, any::<Index>());
    (select(sound), vec((any::<Index>(), byte), 0..4), cut).prop_map(|(mut bytes, changes, cut)| {
        for (at, byte) in changes {
            *at.get_mut(&mut bytes) = byte;
        }
        bytes.truncate(cut.map_or(usize::MAX, |at| at.index(bytes.len())));
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_built_frame_parses_back_whatever_its_padding(
        link in links(),
        addresses in select(&[V4, V6]),
        payload in vec(any::<u8>(), 0..200),
        padding in vec(any::<u8>(), 0..20),
    ) {
        let bytes = [built(link, addresses, &payload), padding].concat();
        let mut parser = Parser::new(framing(link));
        let foreseen = parser.addresses(&plain(&bytes));
        let packet = parser.parse(Instant::now(), &plain(&bytes)).unwrap().unwrap();
        prop_assert_eq!(foreseen, Some((packet.source, packet.destination)));
        prop_assert_eq!(packet.source, (addresses[0], 443).into());
        prop_assert_eq!(packet.destination, (addresses[1], 50_000).into());
        prop_assert_eq!(packet.payloads().collect::<Vec<_>>(), [&payload]);

        let mut way_back = link;
        if let Link::Ethernet { endpoint, gateway, .. } = &mut way_back {
            std::mem::swap(endpoint, gateway);
        }
        prop_assert_eq!(packet.link, way_back);
    }

    #[test]
    fn a_built_frame_has_its_checksums(payload in vec(any::<u8>(), 0..200)) {
        let bytes = built(ethernet([Some(TAG), None], None), V4, &payload);
        let packet = SlicedPacket::from_ethernet(&bytes).unwrap();
        let (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) = (packet.net, packet.transport)
        else {
            panic!("the frame is not UDP over IPv4");
        };
        let ip = ip.header().to_header();
        prop_assert_eq!(ip.header_checksum, ip.calc_header_checksum());
        prop_assert_eq!(Ok(udp.checksum()), udp.to_header().calc_checksum_ipv4(&ip, &payload));
    }

    #[test]
    fn fragments_reassemble_in_any_order(
        (payload, pieces) in (select(&[ip::Version::V4, ip::Version::V6]), vec(any::<u8>(), 9..300))
            .prop_flat_map(|(version, payload)| {
                let pieces = Just(fragments(version, 1, &payload)).prop_shuffle();
                (Just(payload), pieces)
            }),
    ) {
        let (mut parser, now) = (Parser::new(Framing::Bare), Instant::now());
        let (last, others) = pieces.split_last().unwrap();
        for piece in others {
            prop_assert_eq!(feed(&mut parser, now, plain(piece)), Ok(vec![]));
        }
        prop_assert_eq!(feed(&mut parser, now, plain(last)), Ok(vec![payload]));
    }

    #[test]
    fn damaged_frames_never_panic_or_yield_more_than_was_fed(
        (link, frames) in links()
            .prop_flat_map(|link| (Just(link), vec((damaged_frames(link), offloads()), 1..30))),
    ) {
        let (mut parser, now) = (Parser::new(framing(link)), Instant::now());
        let (mut fed, mut yielded) = (0, 0);
        for (bytes, offload) in frames {
            let outcome = feed(&mut parser, now, Frame { offload, ..plain(&bytes) });
            fed += bytes.len();
            yielded += outcome.unwrap_or_default().concat().len();
            prop_assert!(yielded <= fed);
        }
    }

    #[test]
    fn random_bytes_never_panic_or_yield_more_than_was_fed(
        framing in select(&[Framing::Bare, Framing::Ethernet]),
        bytes in vec(any::<u8>(), 0..120),
        offload in offloads(),
    ) {
        let outcome = parse(framing, Frame { offload, ..plain(&bytes) });
        prop_assert!(outcome.unwrap_or_default().concat().len() <= bytes.len());
    }
}
