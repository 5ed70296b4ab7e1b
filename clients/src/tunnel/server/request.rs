//! Validation of a request (RFC 9298, section 3.4; RFC 9484, section 4.4), and the error responses.

use boring::sha::sha256;

use crate::connection::{Head, SetupError};
use crate::http::Response;
use crate::tunnel::extensions;
use crate::tunnel::ip::scope::Scope;
use crate::tunnel::target::Target;
use crate::tunnel::template::Protocol;

/// The digest of the bearer token, so that a comparison shows nothing of its length.
pub(super) struct Token([u8; 32]);

/// What a valid request asks for.
pub(super) enum ConnectRequest {
    Udp(Target),
    Ip {
        scope: Scope,
        /// The host that the scope is limited to, if that has to be resolved.
        name: Option<String>,
        key: Option<u128>,
    },
    /// One more stream for the tunnel on this one.
    Join(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    UnknownProtocol,
    NoPool,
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
    let is_asked_for = |protocol: &Protocol| {
        head.method() == Some("CONNECT")
            && head.get(":protocol") == Some(protocol.token().as_bytes())
    };
    let protocol = [Protocol::Udp, Protocol::Ip].into_iter().find(is_asked_for);
    let protocol = protocol.ok_or(Refusal::UnknownProtocol)?;
    if !token.is_in(head) {
        return Err(Refusal::Unauthorized);
    }
    let lacks = |name| head.get(name).is_none_or(<[u8]>::is_empty);
    if lacks(":scheme") || lacks(":authority") {
        return Err(Refusal::BadTarget);
    }
    let values = head.path().and_then(|path| protocol.read_path(path));
    let [target, detail] = values.ok_or(Refusal::UnknownPath)?;
    let text = |name| head.get(name).map(String::from_utf8_lossy);
    let request = match (text(extensions::JOIN), protocol) {
        (Some(first), _) => first.parse().ok().map(ConnectRequest::Join),
        (None, Protocol::Udp) => Target::from_variables(&target, &detail).map(ConnectRequest::Udp),
        (None, Protocol::Ip) => {
            Scope::parse(&target, &detail).map(|(scope, name)| ConnectRequest::Ip {
                scope,
                name: name.map(String::from),
                key: text(extensions::LEASE).and_then(|key| u128::from_str_radix(&key, 16).ok()),
            })
        }
    };
    request.ok_or(Refusal::BadTarget)
}

impl Refusal {
    /// The status, with the cause in `Proxy-Status` (RFC 9209).
    pub fn head(self) -> Head {
        #[rustfmt::skip]
        let (status, error, details) = match self {
            Self::UnknownProtocol => (501, "http_request_error", "only CONNECT-UDP and CONNECT-IP are served here"),
            Self::NoPool => (501, "http_request_denied", "the server has no pool of addresses"),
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
