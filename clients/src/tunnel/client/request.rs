//! The client's requests (RFC 9298, section 3.4; RFC 9484, section 4.4), and the errors for their
//! refusal.

use super::ip_tunnel::Lease;
use crate::connection::{Error, Head};
use crate::http::Request;
use crate::tunnel::extensions::{self, Extensions};
use crate::tunnel::ip::scope::WILDCARD;
use crate::tunnel::options::Options;
use crate::tunnel::target::Target;
use crate::tunnel::template::Protocol;

/// The characters of the server's explanation that are quoted.
const MAX_CAUSE: usize = 200;

/// The tunnel to ask for.
pub(super) enum Wanted {
    Udp(Target),
    Ip(Lease),
}

impl Wanted {
    pub fn protocol(&self) -> Protocol {
        match self {
            Self::Udp(_) => Protocol::Udp,
            Self::Ip(_) => Protocol::Ip,
        }
    }
}

pub(super) fn open(options: &Options, wanted: &Wanted, extensions: Extensions) -> Head {
    let protocol = wanted.protocol();
    let is_default = options.template == Protocol::Udp.default_template();
    let template = if is_default {
        protocol.default_template()
    } else {
        &options.template
    };
    let path = match wanted {
        Wanted::Udp(target) => {
            protocol.expand(template, [target.host(), &target.port().to_string()])
        }
        Wanted::Ip(_) => protocol.expand(template, [WILDCARD; 2]),
    };
    let mut head = Request::new("CONNECT", &options.authority, &path).head;
    head.push(":protocol", protocol.token());
    if let Wanted::Ip(lease) = wanted {
        head.push(extensions::LEASE, format!("{:032x}", lease.key));
    }
    if let Some(token) = &options.token {
        head.push("proxy-authorization", format!("Bearer {token}"));
    }
    extensions.write(&mut head);
    head
}

pub(super) fn join(options: &Options, wanted: &Wanted, first: u64) -> Head {
    let mut head = open(options, wanted, Extensions::default());
    head.push(extensions::JOIN, first.to_string());
    head
}

/// Quotes the details in `Proxy-Status` (RFC 9209), or else all of it.
pub(super) fn refusal(head: &Head) -> Error {
    let field = String::from_utf8_lossy(head.get("proxy-status").unwrap_or(b"no cause given"));
    let details = field
        .split_once("details=\"")
        .and_then(|(_, rest)| rest.split('"').next());
    Error::TunnelRefused {
        status: head.status().unwrap_or_default(),
        cause: details.unwrap_or(&field).chars().take(MAX_CAUSE).collect(),
    }
}
