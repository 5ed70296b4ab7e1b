//! Where a tunnel leads, and how a request's path says so (RFC 9298, section 2).

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use crate::connection::SetupError;

/// RFC 1035, section 2.3.4, with a final dot.
const MAX_NAME: usize = 254;

/// A host and a UDP port. It parses from `HOST:PORT`, with an IPv6 address in brackets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    host: String,
    port: u16,
}

impl Target {
    /// `host` is a name or an IP address, without brackets or a zone.
    pub fn new(host: &str, port: u16) -> Result<Self, SetupError> {
        if port == 0 || !(is_name(host) || host.parse::<Ipv6Addr>().is_ok()) {
            return Err(bad_target(host));
        }
        let host = host.into();
        Ok(Self { host, port })
    }

    pub(crate) fn host(&self) -> &str {
        &self.host
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    pub(super) fn address(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// From the values of a template's variables.
    pub(super) fn from_variables(host: &str, port: &str) -> Option<Self> {
        Self::new(host, parse_port(port)?).ok()
    }
}

impl FromStr for Target {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        let parsed = text.rsplit_once(':').and_then(|(host, port)| {
            let bracketed = host
                .strip_prefix('[')
                .and_then(|host| host.strip_suffix(']'));
            let host = bracketed.or((!host.contains(':')).then_some(host))?;
            Self::new(host, parse_port(port)?).ok()
        });
        parsed.ok_or_else(|| bad_target(text))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// Whether `host` is a name or an IPv4 address.
pub(super) fn is_name(host: &str) -> bool {
    let in_name = |c: u8| c.is_ascii_alphanumeric() || b"-._".contains(&c);
    (1..=MAX_NAME).contains(&host.len()) && host.bytes().all(in_name)
}

fn parse_port(text: &str) -> Option<u16> {
    (!text.starts_with('+')).then_some(text.parse().ok()?)
}

fn bad_target(text: &str) -> SetupError {
    SetupError::Transport(format!(
        "{text:?} is not a tunnel's target; write HOST:PORT or [IPV6]:PORT, with a port from 1"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tunnel::template::Protocol;

    #[test]
    fn malformed_targets_are_refused() {
        for rest in [
            "a/0/",
            "a/65536/",
            "a/+1/",
            "/1/",
            "a/1/b",
            "%253A%253A1/1/",
            "a%00/1/",
            "fe80%3A%3A1%25eth0/1/",
        ] {
            let path = format!("/.well-known/masque/udp/{rest}");
            let [host, port] = Protocol::Udp.read_path(&path).unwrap();
            assert_eq!(Target::from_variables(&host, &port), None, "{rest}");
        }
        for text in ["a", "2001:db8::1:443", "a b:1", ":1"] {
            assert!(text.parse::<Target>().is_err(), "{text}");
        }
    }
}
