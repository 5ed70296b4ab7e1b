//! Frames made by hand, and the helpers that make them.

mod properties;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroUsize;

use etherparse::IpNumber;

use super::fragments::{LIFETIME, MAX_PENDING};
use super::*;

const V4: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)),
    IpAddr::V4(Ipv4Addr::new(198, 51, 100, 2)),
];
const V6: [IpAddr; 2] = [
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 2)),
];
const TAG: VlanTag = VlanTag {
    protocol: EtherType::VLAN_TAGGED_FRAME,
    control: 7,
};

type Outcome = Result<Vec<Vec<u8>>, Malformed>;

fn ethernet(tags: [Option<VlanTag>; 2], pppoe_session: Option<u16>) -> Link {
    Link::Ethernet {
        endpoint: [2; 6],
        gateway: [4; 6],
        tags,
        pppoe_session,
    }
}

fn framing(link: Link) -> Framing {
    if link == Link::Bare {
        Framing::Bare
    } else {
        Framing::Ethernet
    }
}

fn built(link: Link, [from, to]: [IpAddr; 2], payload: &[u8]) -> Vec<u8> {
    built_with_ecn(link, [from, to], Ecn::NotEct, payload)
}

fn built_with_ecn(link: Link, [from, to]: [IpAddr; 2], ecn: Ecn, payload: &[u8]) -> Vec<u8> {
    let (source, destination) = ((from, 443).into(), (to, 50_000).into());
    let mut bytes = Vec::new();
    build(
        &Transmit {
            source,
            destination,
            payload,
            link,
        },
        ecn,
        &mut bytes,
    )
    .unwrap();
    bytes
}

fn plain(bytes: &[u8]) -> Frame<'_> {
    Frame {
        bytes,
        stripped_tag: None,
        offload: Offload::None,
    }
}

fn feed(parser: &mut Parser, now: Instant, frame: Frame<'_>) -> Outcome {
    let foreseen = parser.addresses(&frame);
    let packet = parser.parse(now, &frame)?;
    if foreseen.is_some() {
        let found = packet.as_ref().map(|it| (it.source, it.destination));
        assert_eq!(foreseen, found);
    }
    Ok(packet
        .iter()
        .flat_map(Packet::payloads)
        .map(Vec::from)
        .collect())
}

fn parse(framing: Framing, frame: Frame<'_>) -> Outcome {
    feed(&mut Parser::new(framing), Instant::now(), frame)
}

fn udp(payload: &[u8]) -> Vec<u8> {
    let header = UdpHeader::without_ipv4_checksum(1, 2, payload.len()).unwrap();
    [&header.to_bytes(), payload].concat()
}

/// `fragment` holds the identifier, flags and offset.
fn ipv4(options: &[u8], fragment: [u16; 2], payload: &[u8]) -> Vec<u8> {
    let header_len = 20 + options.len();
    let mut bytes = vec![0x40 | (header_len / 4) as u8, 0];
    bytes.extend(((header_len + payload.len()) as u16).to_be_bytes());
    bytes.extend(fragment.map(u16::to_be_bytes).concat());
    bytes.extend([64, IpNumber::UDP.0, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2]);
    [&bytes, options, payload].concat()
}

fn ipv6(next: IpNumber, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u16).to_be_bytes();
    [
        &[0x60, 0, 0, 0],
        &length[..],
        &[next.0, 64],
        &[0; 32],
        payload,
    ]
    .concat()
}

fn extension(next: IpNumber, payload: &[u8]) -> Vec<u8> {
    [&[next.0, 0, 0, 0, 0, 0, 0, 0], payload].concat()
}

/// Cuts a UDP datagram into 16-byte fragments; in IPv6, with destination options inside them.
fn fragments(version: ip::Version, id: u16, payload: &[u8]) -> Vec<Vec<u8>> {
    let whole = match version {
        ip::Version::V4 => udp(payload),
        ip::Version::V6 => extension(IpNumber::UDP, &udp(payload)),
    };
    let fragment = |(number, piece): (usize, &[u8])| {
        let offset = number as u16 * 16;
        let more = u16::from(usize::from(offset) + piece.len() < whole.len());
        if version == ip::Version::V4 {
            return ipv4(&[], [id, (more << 13) | (offset / 8)], piece);
        }
        let next = u16::from(IpNumber::IPV6_DESTINATION_OPTIONS.0) << 8;
        let header = [next, offset | more, 0, id].map(u16::to_be_bytes).concat();
        ipv6(
            IpNumber::IPV6_FRAGMENTATION_HEADER,
            &[&header, piece].concat(),
        )
    };
    whole.chunks(16).enumerate().map(fragment).collect()
}

#[test]
fn options_and_extension_headers_are_skipped() {
    let routing = extension(
        IpNumber::IPV6_DESTINATION_OPTIONS,
        &extension(IpNumber::UDP, &udp(b"hi")),
    );
    let chain = extension(IpNumber::IPV6_ROUTE_HEADER, &routing);
    for packet in [
        ipv4(&[1; 8], [0, 0], &udp(b"hi")),
        ipv6(IpNumber::IPV6_HEADER_HOP_BY_HOP, &chain),
        // A fragment header on a packet that is whole (RFC 6946).
        ipv6(
            IpNumber::IPV6_FRAGMENTATION_HEADER,
            &extension(IpNumber::UDP, &udp(b"hi")),
        ),
    ] {
        assert_eq!(
            parse(Framing::Bare, plain(&packet)),
            Ok(vec![b"hi".to_vec()])
        );
    }
}

#[test]
fn each_fault_has_its_cause() {
    let good = ipv4(&[], [0, 0], &udp(b"hello"));
    let icmp = ipv6(
        IpNumber::IPV6_HEADER_HOP_BY_HOP,
        &extension(IpNumber::IPV6_ICMP, &[0; 8]),
    );
    for (packet, cause) in [
        (&good[..good.len() - 1], Malformed::Ip),
        (&ipv6(IpNumber::IPV6_ROUTE_HEADER, &[17, 9]), Malformed::Ip),
        (&ipv4(&[], [0, 0], &udp(b"hello")[..10]), Malformed::Udp),
        (&ipv4(&[], [0, 0], &[0; 8]), Malformed::Udp),
        (&ipv4(&[], [0, 1 << 13], &[0; 9]), Malformed::Fragment),
        (&icmp, Malformed::NotUdp),
    ] {
        assert_eq!(parse(Framing::Bare, plain(packet)), Err(cause));
    }
    assert_eq!(
        parse(Framing::Ethernet, plain(&[0; 13])),
        Err(Malformed::Link)
    );
}

#[test]
fn a_stripped_tag_is_the_outer_one_of_at_most_two() {
    let outer = VlanTag {
        protocol: EtherType::PROVIDER_BRIDGING,
        control: 100,
    };
    let tags_seen = |inner| {
        let bytes = built(ethernet(inner, None), V4, b"hi");
        let frame = Frame {
            stripped_tag: Some(outer),
            ..plain(&bytes)
        };
        match Link::parse(Framing::Ethernet, &frame)?.0 {
            Link::Ethernet { tags, .. } => Ok(tags),
            Link::Bare => panic!("the frame has an Ethernet header"),
        }
    };
    assert_eq!(tags_seen([Some(TAG), None]), Ok([Some(outer), Some(TAG)]));
    assert_eq!(tags_seen([Some(TAG); 2]), Err(Malformed::Link));
}

#[test]
fn only_segments_of_the_outer_udp_flow_are_split() {
    let bytes = built(Link::Bare, V4, b"aaabbbc");
    let split = |offload| {
        parse(
            Framing::Bare,
            Frame {
                offload,
                ..plain(&bytes)
            },
        )
    };
    let size = NonZeroUsize::new(3).unwrap();
    let at = |header_offset| Offload::Udp {
        size,
        header_offset,
    };
    let datagrams = vec![b"aaa".to_vec(), b"bbb".to_vec(), b"c".to_vec()];
    assert_eq!(split(at(Some(20))), Ok(datagrams.clone()));
    assert_eq!(split(at(None)), Ok(datagrams));
    assert_eq!(split(at(Some(70))), Err(Malformed::Offload));
    assert_eq!(split(Offload::Other), Err(Malformed::Offload));
}

#[test]
fn incomplete_datagrams_expire_and_give_way() {
    let pieces = |id| fragments(ip::Version::V4, id, &[9; 20]);
    let (mut parser, now) = (Parser::new(Framing::Bare), Instant::now());
    for id in 0..=MAX_PENDING as u16 {
        assert_eq!(feed(&mut parser, now, plain(&pieces(id)[0])), Ok(vec![]));
    }
    let mut finish = |id, now| feed(&mut parser, now, plain(&pieces(id)[1])).unwrap().len();
    assert_eq!(finish(1, now), 1);
    assert_eq!(finish(0, now), 0);
    assert_eq!(finish(2, now + 2 * LIFETIME), 0);
}

#[test]
fn impossible_datagrams_are_refused() {
    let attempt = |from, to, payload: &[u8]| {
        let (source, destination) = (SocketAddr::new(from, 1), SocketAddr::new(to, 2));
        build(
            &Transmit {
                source,
                destination,
                payload,
                link: Link::Bare,
            },
            Ecn::NotEct,
            &mut Vec::new(),
        )
    };
    assert_eq!(attempt(V4[0], V6[0], b""), Err(Unsendable::MixedFamilies));
    assert_eq!(attempt(V4[0], V4[1], &[0; 65_507]), Ok(EtherType::IPV4));
    assert_eq!(
        attempt(V4[0], V4[1], &[0; 65_508]),
        Err(Unsendable::TooLarge)
    );
}

#[test]
fn a_codepoint_is_written_and_read_in_both_families() {
    let mut parser = Parser::new(Framing::Bare);
    for ecn in (0..4).map(Ecn::from_bits) {
        let [v4, v6] = [V4, V6].map(|ends| built_with_ecn(Link::Bare, ends, ecn, b"payload"));
        assert_eq!((v4[1], v6[1] >> 4), (ecn.bits(), ecn.bits()));
        let (header, _) = etherparse::Ipv4Header::from_slice(&v4).unwrap();
        assert_eq!(header.header_checksum, header.calc_header_checksum());
        for bytes in [v4, v6] {
            let packet = parser.parse(Instant::now(), &plain(&bytes));
            assert_eq!(packet.unwrap().unwrap().ecn, ecn);
        }
    }
}

#[test]
fn a_mark_on_any_fragment_marks_the_datagram() {
    let (mut parser, now) = (Parser::new(Framing::Bare), Instant::now());
    for (marked, expected) in [(0, Ecn::Ce), (1, Ecn::Ce), (2, Ecn::Ect0)] {
        let mut whole = None;
        for (index, mut piece) in fragments(ip::Version::V4, 1, &[9; 20])
            .into_iter()
            .enumerate()
        {
            piece[1] = if index == marked { Ecn::Ce } else { Ecn::Ect0 }.bits();
            whole = parser
                .parse(now, &plain(&piece))
                .unwrap()
                .map(|packet| packet.ecn);
        }
        assert_eq!(whole, Some(expected));
    }
}
