//! ICMP errors for packets that the tunnel does not forward (RFC 9484, section 7.2).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::icmpv6::DestUnreachableCode;
use etherparse::{Icmpv4Type, Icmpv6Type, PacketBuilder};

use super::packet::{MIN_MTU, Packet};

/// An error quotes as much as keeps it within 576 bytes (RFC 1812, section 4.3.2.3), or within
/// IPv6's least MTU (RFC 4443, section 2.4).
const QUOTED_V4: usize = 576 - 28;
const QUOTED_V6: usize = MIN_MTU - 48;
const HOP_LIMIT: u8 = 64;

/// Errors in one interval. It covers a first flight of a few flows (RFC 4443, section 2.4).
const BURST: u32 = 50;
const INTERVAL: Duration = Duration::from_millis(100);

/// ICMP's types that are errors, and the first of ICMPv6's that is not.
const ERRORS_V4: [u8; 5] = [3, 4, 5, 11, 12];
const FIRST_INFORMATIONAL_V6: u8 = 128;

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tunnel) enum Problem {
    TooBig { mtu: usize },
    ForeignSource,
    Prohibited,
}

/// Makes errors at a limited rate.
#[derive(Default)]
pub(in crate::tunnel) struct ErrorSource {
    interval_end: Option<Instant>,
    sent: u32,
}

impl ErrorSource {
    /// The error for `packet`, if it may have one. It comes from the packet's destination, since
    /// a kernel drops what arrives from an address of its own.
    pub fn answer(&mut self, now: Instant, packet: &Packet, problem: Problem) -> Option<Vec<u8>> {
        if self.interval_end.is_none_or(|end| end <= now) {
            (self.interval_end, self.sent) = (Some(now + INTERVAL), 0);
        }
        if self.sent == BURST || !may_answer(packet) {
            return None;
        }
        self.sent += 1;
        let quote = |len: usize| &packet.bytes[..len.min(packet.bytes.len())];
        let mut error = Vec::new();
        match (packet.destination(), packet.source()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let builder = PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT);
                let builder = builder.icmpv4(problem.for_v4());
                builder.write(&mut error, quote(QUOTED_V4)).ok()?;
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let builder = PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT);
                let builder = builder.icmpv6(problem.for_v6());
                builder.write(&mut error, quote(QUOTED_V6)).ok()?;
            }
            _ => return None,
        }
        Some(error)
    }
}

impl Problem {
    fn for_v4(self) -> Icmpv4Type {
        Icmpv4Type::DestinationUnreachable(match self {
            Self::TooBig { mtu } => DestUnreachableHeader::FragmentationNeeded {
                next_hop_mtu: mtu as u16,
            },
            Self::ForeignSource | Self::Prohibited => DestUnreachableHeader::FilterProhibited,
        })
    }

    fn for_v6(self) -> Icmpv6Type {
        use Icmpv6Type::{DestinationUnreachable, PacketTooBig};
        match self {
            Self::TooBig { mtu } => PacketTooBig { mtu: mtu as u32 },
            Self::ForeignSource => {
                DestinationUnreachable(DestUnreachableCode::SourceAddressFailedPolicy)
            }
            Self::Prohibited => DestinationUnreachable(DestUnreachableCode::Prohibited),
        }
    }
}

/// No error answers an error, a later fragment or a packet of many hosts (RFC 1122, section 3.2.2).
fn may_answer(packet: &Packet) -> bool {
    let Some(transport) = packet.transport() else {
        return false;
    };
    let is_error = packet.is_icmp()
        && transport.first().is_none_or(|kind| match packet.source() {
            IpAddr::V4(_) => ERRORS_V4.contains(kind),
            IpAddr::V6(_) => *kind < FIRST_INFORMATIONAL_V6,
        });
    packet.is_routable() && !is_error
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::packet::with_ce;
    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        /// Starts from a sound packet, since random bytes seldom pass the first check.
        #[test]
        fn any_ip_packet_is_refused_or_read_and_its_error_gets_no_error(
            is_v6: bool,
            data in vec(any::<u8>(), 0..1400),
            edits in vec((0..64_usize, prop_oneof![0..64_u8, any::<u8>()]), 0..6),
            cut in prop_oneof![Just(usize::MAX), 0..80_usize],
        ) {
            let builder = match is_v6 {
                false => PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9),
                true => PacketBuilder::ipv6([0x20; 16], [0x21; 16], 9),
            };
            let mut bytes = Vec::new();
            builder.tcp(1, 2, 3, 4).write(&mut bytes, &data).unwrap();
            for (at, byte) in edits {
                let len = bytes.len();
                bytes[at % len] = byte;
            }
            bytes.truncate(cut);
            let marked = with_ce(&bytes);
            let Some(packet) = Packet::parse(&bytes) else {
                return Ok(());
            };
            let _ = (packet.may_be_source_routed(), packet.may_fragment());
            if let Some(marked) = marked {
                prop_assert_eq!(Packet::parse(&marked).unwrap().flow(), packet.flow());
            }
            let (mut errors, now) = (ErrorSource::default(), Instant::now());
            if let Some(error) = errors.answer(now, &packet, Problem::TooBig { mtu: MIN_MTU }) {
                prop_assert!(error.len() <= MIN_MTU);
                let error = Packet::parse(&error).unwrap();
                prop_assert_eq!(error.destination(), packet.source());
                prop_assert_eq!(errors.answer(now, &error, Problem::Prohibited), None);
            }
        }
    }
}
