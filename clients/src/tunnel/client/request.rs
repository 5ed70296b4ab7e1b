//! The client's CONNECT-UDP requests (RFC 9298, section 3.4), and the errors for their refusal.

use crate::connection::{Error, Head};
use crate::http::Request;
use crate::tunnel::extensions::{self, Extensions};
use crate::tunnel::options::Options;
use crate::tunnel::target::Target;

/// The characters of the server's explanation that are quoted.
const MAX_CAUSE: usize = 200;

pub(super) fn open(options: &Options, target: &Target, extensions: Extensions) -> Head {
    let path = target.expand(&options.template);
    let mut head = Request::new("CONNECT", &options.authority, &path).head;
    head.push(":protocol", "connect-udp");
    if let Some(token) = &options.token {
        head.push("proxy-authorization", format!("Bearer {token}"));
    }
    extensions.write(&mut head);
    head
}

pub(super) fn join(options: &Options, target: &Target, first: u64) -> Head {
    let mut head = open(options, target, Extensions::default());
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
