//! The capsules that assign addresses and advertise routes (RFC 9484, section 4.7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use bytes::Buf;
use ipnet::IpNet;

use crate::tunnel::varint;

const ADDRESS_ASSIGN: u64 = 1;
const ADDRESS_REQUEST: u64 = 2;
const ROUTE_ADVERTISEMENT: u64 = 3;
pub(in crate::tunnel) const TYPES: RangeInclusive<u64> = ADDRESS_ASSIGN..=ROUTE_ADVERTISEMENT;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum IpCapsule {
    /// All that the receiver now has.
    Assign(Vec<Address>),
    Request(Vec<Address>),
    Routes(Vec<Range>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct Address {
    /// Zero in an assignment that nobody asked for.
    pub request: u64,
    /// With an unspecified address, any in a request and none in an assignment.
    pub prefix: IpNet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) struct Range {
    pub start: IpAddr,
    pub end: IpAddr,
    /// Zero for all.
    pub protocol: u8,
}

impl IpCapsule {
    /// `None` if the value is malformed, which ends the request.
    pub fn parse(kind: u64, value: &[u8]) -> Option<Self> {
        let capsule = match kind {
            ADDRESS_ASSIGN => Self::Assign(take_all(value, Address::take)?),
            ADDRESS_REQUEST => Self::Request(take_all(value, Address::take)?),
            ROUTE_ADVERTISEMENT => Self::Routes(take_all(value, Range::take)?),
            _ => return None,
        };
        let is_valid = match &capsule {
            Self::Assign(_) => true,
            Self::Request(all) => !all.is_empty() && all.iter().all(|one| one.request > 0),
            Self::Routes(all) => all.is_sorted_by(Range::precedes),
        };
        is_valid.then_some(capsule)
    }

    /// With its type and length.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (kind, value): (_, Vec<u8>) = match self {
            Self::Assign(all) => (
                ADDRESS_ASSIGN,
                all.iter().flat_map(Address::bytes).collect(),
            ),
            Self::Request(all) => (
                ADDRESS_REQUEST,
                all.iter().flat_map(Address::bytes).collect(),
            ),
            Self::Routes(all) => (
                ROUTE_ADVERTISEMENT,
                all.iter().flat_map(Range::bytes).collect(),
            ),
        };
        varint::join(&[kind, value.len() as u64], &[&value])
    }
}

impl Address {
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (request, version) = (varint::take(bytes)?, bytes.try_get_u8().ok()?);
        let prefix = IpNet::new(take_ip(version, bytes)?, bytes.try_get_u8().ok()?).ok()?;
        (prefix == prefix.trunc()).then_some(Self { request, prefix })
    }

    fn bytes(&self) -> Vec<u8> {
        let (version, octets) = encode_ip(self.prefix.addr());
        let tails: [&[u8]; 3] = [&[version], &octets, &[self.prefix.prefix_len()]];
        varint::join(&[self.request], &tails)
    }
}

impl Range {
    pub fn of(prefix: IpNet, protocol: u8) -> Self {
        Self {
            start: prefix.network(),
            end: prefix.broadcast(),
            protocol,
        }
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let version = bytes.try_get_u8().ok()?;
        let range = Self {
            start: take_ip(version, bytes)?,
            end: take_ip(version, bytes)?,
            protocol: bytes.try_get_u8().ok()?,
        };
        (range.start <= range.end).then_some(range)
    }

    fn bytes(&self) -> Vec<u8> {
        let ((version, start), (_, end)) = (encode_ip(self.start), encode_ip(self.end));
        [&[version][..], &start, &end, &[self.protocol]].concat()
    }

    fn precedes(&self, next: &Self) -> bool {
        (self.end.is_ipv6(), self.protocol, self.end)
            < (next.start.is_ipv6(), next.protocol, next.start)
    }
}

/// The unspecified address of the same family.
pub(in crate::tunnel) fn unspecified(like: IpAddr) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

fn take_all<T>(mut bytes: &[u8], take: fn(&mut &[u8]) -> Option<T>) -> Option<Vec<T>> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| take(&mut bytes))).collect()
}

fn take_ip(version: u8, bytes: &mut &[u8]) -> Option<IpAddr> {
    match version {
        4 => Some(Ipv4Addr::from_bits(bytes.try_get_u32().ok()?).into()),
        6 => Some(Ipv6Addr::from_bits(bytes.try_get_u128().ok()?).into()),
        _ => None,
    }
}

fn encode_ip(ip: IpAddr) -> (u8, Vec<u8>) {
    match ip {
        IpAddr::V4(v4) => (4, v4.octets().into()),
        IpAddr::V6(v6) => (6, v6.octets().into()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn address(request: u64, prefix: &str) -> Address {
        let prefix = prefix.parse().unwrap();
        Address { request, prefix }
    }

    fn range(prefix: &str, protocol: u8) -> Range {
        Range::of(prefix.parse().unwrap(), protocol)
    }

    /// The RFC gives the fields of its examples, and these bytes follow its figures of the formats.
    #[test]
    fn the_examples_of_section_8_have_the_formats_of_section_4_7() {
        let host = b"\x20\x01\x0d\xb8\x34\x56\0\0\0\0\0\0\0\0\0\x0b";
        #[rustfmt::skip]
        let examples: [(IpCapsule, &[u8]); 6] = [
            (IpCapsule::Request(vec![address(1, "0.0.0.0/32")]), b"\x02\x07\x01\x04\0\0\0\0\x20"),
            (IpCapsule::Assign(vec![address(1, "192.0.2.11/32")]), b"\x01\x07\x01\x04\xc0\0\x02\x0b\x20"),
            (IpCapsule::Routes(vec![range("0.0.0.0/0", 0)]), b"\x03\x0a\x04\0\0\0\0\xff\xff\xff\xff\0"),
            (IpCapsule::Routes(vec![range("192.0.2.0/24", 0)]), b"\x03\x0a\x04\xc0\0\x02\0\xc0\0\x02\xff\0"),
            (
                IpCapsule::Assign(vec![address(0, "192.0.2.3/32"), address(0, "2001:db8::1234:1234/128")]),
                b"\x01\x1a\0\x04\xc0\0\x02\x03\x20\0\x06\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\x12\x34\x12\x34\x80",
            ),
            (
                IpCapsule::Routes(vec![range("198.51.100.2/32", 17), range("2001:db8:3456::b/128", 17)]),
                &[&b"\x03\x2c\x04\xc6\x33\x64\x02\xc6\x33\x64\x02\x11\x06"[..], host, host, b"\x11"].concat(),
            ),
        ];
        for (capsule, bytes) in examples {
            assert_eq!(capsule.to_bytes(), bytes);
            assert_eq!(
                IpCapsule::parse(bytes[0].into(), &bytes[2..]),
                Some(capsule)
            );
        }
    }

    #[test]
    fn what_the_rfc_calls_malformed_is_refused() {
        for capsule in [
            IpCapsule::Request(vec![]),
            IpCapsule::Request(vec![address(0, "0.0.0.0/32")]),
            IpCapsule::Assign(vec![address(0, "192.0.2.1/24")]),
            IpCapsule::Routes(vec![range("::/0", 0), range("0.0.0.0/0", 0)]),
            IpCapsule::Routes(vec![range("192.0.2.0/24", 6), range("192.0.2.255/32", 6)]),
        ] {
            let bytes = capsule.to_bytes();
            assert_eq!(IpCapsule::parse(bytes[0].into(), &bytes[2..]), None);
        }
        for value in [
            &b"\0\x05\0\0\0\0\x20"[..],
            b"\0\x04\0\0\0\0\x21",
            b"\0\x04\0",
        ] {
            assert_eq!(IpCapsule::parse(ADDRESS_ASSIGN, value), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_ip_capsule_is_refused_or_written_back_with_the_same_meaning(
            kind in TYPES,
            value in vec(prop_oneof![Just(0), Just(4), Just(6), Just(32), any::<u8>()], 0..41),
        ) {
            for len in 0..=value.len() {
                if let Some(capsule) = IpCapsule::parse(kind, &value[..len]) {
                    prop_assert_eq!(IpCapsule::parse(kind, &capsule.to_bytes()[2..]), Some(capsule));
                }
            }
        }
    }
}
