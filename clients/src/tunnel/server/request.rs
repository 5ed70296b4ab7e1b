//! Validation of a CONNECT-UDP request (RFC 9298, section 3.4), and the error responses.

use boring::sha::sha256;

use crate::connection::{Head, SetupError};
use crate::http::Response;
use crate::tunnel::extensions;
use crate::tunnel::target::{PREFIX, Target};

/// The digest of the bearer token, so that a comparison shows nothing of its length.
pub(super) struct Token([u8; 32]);

/// What a valid request asks for.
pub(super) enum ConnectRequest {
    Open(Target),
    /// One more stream for the tunnel on this one.
    Join(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    NotConnectUdp,
    Unauthorized,
    UnknownPath,
    BadTarget,
    SmallPackets,
    TooMany,
    Prohibited,
    Unresolved,
    DnsTimeout,
    Unroutable,
    Busy,
}

impl Token {
    pub fn new(text: &str) -> Result<Self, SetupError> {
        match text.trim() {
            "" => Err(SetupError::Transport("the token is empty; give one".into())),
            text => Ok(Self(sha256(text.as_bytes()))),
        }
    }

    fn is_in(&self, head: &Head) -> bool {
        let values = ["proxy-authorization", "authorization"].map(|name| head.get(name));
        values.into_iter().flatten().any(|value| {
            let (scheme, token) = value.split_at("bearer ".len().min(value.len()));
            scheme.eq_ignore_ascii_case(b"bearer ")
                && boring::memcmp::eq(&sha256(token.trim_ascii()), &self.0)
        })
    }
}

pub(super) fn parse(head: &Head, token: &Token) -> Result<ConnectRequest, Refusal> {
    if head.method() != Some("CONNECT") || head.get(":protocol") != Some(b"connect-udp") {
        return Err(Refusal::NotConnectUdp);
    }
    if !token.is_in(head) {
        return Err(Refusal::Unauthorized);
    }
    let lacks = |name| head.get(name).is_none_or(<[u8]>::is_empty);
    if lacks(":scheme") || lacks(":authority") {
        return Err(Refusal::BadTarget);
    }
    let rest = head.path().and_then(|path| path.strip_prefix(PREFIX));
    let target = Target::from_path(rest.ok_or(Refusal::UnknownPath)?).ok_or(Refusal::BadTarget)?;
    let Some(first) = head.get(extensions::JOIN) else {
        return Ok(ConnectRequest::Open(target));
    };
    let first = str::from_utf8(first).ok().and_then(|id| id.parse().ok());
    first.map(ConnectRequest::Join).ok_or(Refusal::BadTarget)
}

impl Refusal {
    /// The status, with the cause in `Proxy-Status` (RFC 9209).
    pub fn head(self) -> Head {
        #[rustfmt::skip]
        let (status, error, details) = match self {
            Self::NotConnectUdp => (501, "http_request_error", "only CONNECT-UDP is served here"),
            Self::Unauthorized => (407, "http_request_denied", "the token is missing or wrong"),
            Self::UnknownPath => (404, "http_request_error", "the path is not the default template"),
            Self::BadTarget => (400, "http_request_error", "the target is malformed"),
            Self::SmallPackets => (400, "http_request_error", "the MTU leaves no room for a 1200-byte payload"),
            Self::TooMany => (429, "connection_limit_reached", "this client has too many tunnels"),
            Self::Prohibited => (403, "destination_ip_prohibited", "the target's address is not allowed"),
            Self::Unresolved => (502, "dns_error", "the target's name does not resolve"),
            Self::DnsTimeout => (504, "dns_timeout", "the target's name took too long to resolve"),
            Self::Unroutable => (502, "destination_ip_unroutable", "there is no route to the target"),
            Self::Busy => (503, "proxy_internal_error", "the server is out of sockets or resolvers"),
        };
        let cause = format!("sidekick; error={error}; details=\"{details}\"");
        let response = Response::new(status).header("proxy-status", &cause);
        match self {
            Self::Unauthorized => response.header("proxy-authenticate", "Bearer").head,
            _ => response.head,
        }
    }
}
