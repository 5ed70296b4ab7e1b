//! The bodies of the four messages that start a session (Sidekick, section 4.1).
//!
//! A reader ignores bytes after the last field that it knows, so later versions may add some.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use sidekick_quack::IdentifierRule;

use super::Coding;
use super::reader::{Reader, pack, unpack};

use crate::{Assist, EackKind, Rejected};

/// An X25519 public key (RFC 7748).
pub(crate) type PublicKey = [u8; 32];
pub(crate) type Cookie = [u8; 16];
/// The start of the endpoint's public key: proof that an answer comes from the path.
pub(crate) type KeyHint = [u8; 8];

/// Makes a Discover larger than its Offer, which prevents amplification (RFC 9000, section 8.1).
const DISCOVER_PADDING: usize = 16;

/// The directions that a proxy offers, an endpoint wants, or a session has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Services {
    pub(crate) robin: bool,
    pub(crate) packrat: bool,
    /// Packrat may use coded repair.
    pub(crate) coding: bool,
    /// The proxy's messages may carry a [`Usage`](super::Usage).
    pub(crate) usage: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Discover {
    pub(crate) key: PublicKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) hint: KeyHint,
    pub(crate) cookie: Cookie,
    pub(crate) services: Services,
    /// Where the endpoint may send its messages, so that they do not travel on to the peer.
    pub(crate) address: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Open {
    pub(crate) key: PublicKey,
    pub(crate) cookie: Cookie,
    pub(crate) services: Services,
    pub(crate) eack: EackKind,
    pub(crate) identifier: IdentifierRule,
    /// The multicast address to which the peer sends what is to be repaired.
    pub(crate) group: Option<SocketAddr>,
    /// Coded repair starts with the session, in epoch 0.
    pub(crate) coding: Option<Coding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Accept {
    pub(crate) hint: KeyHint,
    pub(crate) key: PublicKey,
    pub(crate) services: Services,
    /// The Open from which on the proxy has counted packets.
    pub(crate) first_open: u16,
}

pub(crate) fn key_hint(key: &PublicKey) -> KeyHint {
    std::array::from_fn(|index| key[index])
}

impl Services {
    pub(crate) const ALL: Self = Self {
        robin: true,
        packrat: true,
        coding: true,
        usage: true,
    };

    pub(crate) fn of(assist: Assist, coding: bool) -> Self {
        Self {
            coding,
            usage: true,
            robin: matches!(assist, Assist::Auto | Assist::Robin),
            packrat: matches!(assist, Assist::Auto | Assist::Packrat),
        }
    }

    /// Those in both, if any.
    pub(crate) fn shared(self, other: Self) -> Option<Self> {
        let both = Self {
            robin: self.robin && other.robin,
            packrat: self.packrat && other.packrat,
            coding: self.coding && other.coding && self.packrat && other.packrat,
            usage: self.usage && other.usage,
        };
        (both.robin || both.packrat).then_some(both)
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Rejected> {
        let [robin, packrat, coding, usage] = unpack(reader.u8()?);
        Ok(Self {
            robin,
            packrat,
            coding,
            usage,
        })
    }

    fn byte(self) -> u8 {
        pack([self.robin, self.packrat, self.coding, self.usage])
    }
}

impl Discover {
    pub(crate) fn read(body: &[u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let key = reader.array()?;
        reader.bytes(DISCOVER_PADDING)?;
        Ok(Self { key })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.key);
        out.extend([0; DISCOVER_PADDING]);
    }
}

impl Offer {
    pub(crate) fn read(body: &[u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let (hint, cookie) = (reader.array()?, reader.array()?);
        let services = Services::read(&mut reader)?;
        let address = read_address(&mut reader)?;
        Ok(Self {
            hint,
            cookie,
            services,
            address,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.hint);
        out.extend(self.cookie);
        out.push(self.services.byte());
        write_address(self.address, out);
    }
}

impl Open {
    pub(crate) fn read(body: &[u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        let (key, cookie) = (reader.array()?, reader.array()?);
        let services = Services::read(&mut reader)?;
        let eack = match reader.u8()? {
            0 => EackKind::Riblt,
            1 => EackKind::PowerSums,
            _ => return Err(Rejected::BadField),
        };
        let identifier = match reader.u8()? {
            0 => IdentifierRule::LastBytes,
            1 => IdentifierRule::Offset(reader.u16()?),
            2 => IdentifierRule::KeyedHash(reader.array()?),
            _ => return Err(Rejected::BadField),
        };
        Ok(Self {
            key,
            cookie,
            services,
            eack,
            identifier,
            group: read_address(&mut reader)?,
            coding: (services.coding && !reader.is_empty())
                .then(|| Coding::read(&mut reader))
                .transpose()?,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.key);
        out.extend(self.cookie);
        out.push(self.services.byte());
        out.push(match self.eack {
            EackKind::Riblt => 0,
            EackKind::PowerSums => 1,
        });
        match self.identifier {
            IdentifierRule::LastBytes => out.push(0),
            IdentifierRule::Offset(offset) => {
                out.extend([1].into_iter().chain(offset.to_be_bytes()))
            }
            IdentifierRule::KeyedHash(key) => out.extend([2].into_iter().chain(key)),
            // A rule that this version cannot name is refused by the proxy.
            _ => out.push(u8::MAX),
        }
        write_address(self.group, out);
        if let Some(coding) = self.coding {
            coding.write(out);
        }
    }
}

impl Accept {
    pub(crate) fn read(body: &[u8]) -> Result<Self, Rejected> {
        let mut reader = Reader::new(body);
        Ok(Self {
            hint: reader.array()?,
            key: reader.array()?,
            services: Services::read(&mut reader)?,
            first_open: reader.u16()?,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.hint);
        out.extend(self.key);
        out.push(self.services.byte());
        out.extend(self.first_open.to_be_bytes());
    }
}

/// An IPv4 address travels in mapped form, and port 0 stands for no address.
fn read_address(reader: &mut Reader<'_>) -> Result<Option<SocketAddr>, Rejected> {
    let ip = Ipv6Addr::from(reader.array::<16>()?).to_canonical();
    let port = reader.u16()?;
    Ok((port != 0).then(|| SocketAddr::new(ip, port)))
}

pub(crate) fn mapped_octets(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

fn write_address(address: Option<SocketAddr>, out: &mut Vec<u8>) {
    out.extend(address.map_or([0; 16], |address| mapped_octets(address.ip())));
    out.extend(address.map_or(0, |address| address.port()).to_be_bytes());
}
