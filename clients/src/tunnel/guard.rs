//! Which addresses a tunnel may lead to (RFC 9298, section 7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// The IPv4 ranges that are not the public Internet, after IANA's special-purpose registry.
const CLOSED_V4: [Ipv4Net; 10] = [
    v4([0, 0, 0, 0], 8),
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([127, 0, 0, 0], 8),
    v4([169, 254, 0, 0], 16),
    v4([172, 16, 0, 0], 12),
    v4([192, 0, 0, 0], 24),
    v4([192, 168, 0, 0], 16),
    v4([198, 18, 0, 0], 15),
    // Multicast, reserved and broadcast.
    v4([224, 0, 0, 0], 3),
];

const GLOBAL_V6: Ipv6Net = v6(0x2000, 0, 3);
/// Teredo, benchmarking and the IETF's other assignments.
const SPECIAL_V6: Ipv6Net = v6(0x2001, 0, 23);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);

/// Keeps clients away from the server itself and from the networks behind it.
#[derive(Clone, Debug, Default)]
pub struct Guard {
    allowed: Vec<IpNet>,
}

impl Guard {
    /// Permits public addresses, and all in `allowed`.
    pub fn new(allowed: Vec<IpNet>) -> Self {
        Self { allowed }
    }

    /// Whether a server whose own addresses are `own` may send to `address`.
    pub fn permits(&self, address: IpAddr, own: &[IpAddr]) -> bool {
        self.permits_beside(address, own, &[])
    }

    /// The same for a server whose clients have the addresses in `pools`, which are closed too.
    pub(super) fn permits_beside(&self, address: IpAddr, own: &[IpAddr], pools: &[IpNet]) -> bool {
        let address = address.to_canonical();
        if self.allowed.iter().any(|net| net.contains(&address)) {
            return true;
        }
        !own.contains(&address)
            && !pools.iter().any(|pool| pool.contains(&address))
            && match address {
                IpAddr::V4(v4) => !CLOSED_V4.iter().any(|net| net.contains(&v4)),
                IpAddr::V6(v6) => match translated(v6) {
                    Some(v4) => self.permits_beside(v4.into(), own, pools),
                    None => GLOBAL_V6.contains(&v6) && !SPECIAL_V6.contains(&v6),
                },
            }
    }
}

/// The IPv4 address at which a translator would deliver.
fn translated(address: Ipv6Addr) -> Option<Ipv4Addr> {
    let bits = address.to_bits();
    let nat64 = NAT64.contains(&address).then_some(bits);
    let six_to_four = SIX_TO_FOUR.contains(&address).then_some(bits >> 80);
    Some(Ipv4Addr::from_bits(nat64.or(six_to_four)? as u32))
}

const fn v4([a, b, c, d]: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}
