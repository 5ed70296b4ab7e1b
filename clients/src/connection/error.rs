//! Why an endpoint cannot be made, and why a transfer failed.

use std::io;
use std::net::SocketAddr;

use crate::driver::Stop;

/// Settings or credentials that cannot work.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The text holds no certificate.
    #[error("no certificate found; give PEM text with a BEGIN CERTIFICATE block")]
    Certificate,
    /// The text holds no usable private key.
    #[error("no private key found; give an unencrypted key in PEM form")]
    Key,
    /// The key is encrypted under another passphrase.
    #[error("the key cannot be decrypted; check its passphrase")]
    Passphrase,
    /// The key is of a kind that cannot sign a handshake.
    #[error(
        "the type of the key is not supported; use RSA, Ed25519, or ECDSA on P-256, P-384 or P-521"
    )]
    KeyType,
    /// The key belongs to another certificate.
    #[error("the key does not match the certificate; give the pair that was issued together")]
    KeyMismatch,
    /// A choice of algorithms that does not exist or does not combine.
    #[error("{0}")]
    Transport(String),
    /// The TLS or QUIC stack refused.
    #[error("cannot set up TLS: {0}")]
    Stack(String),
}

impl SetupError {
    pub(crate) fn stack(cause: impl ToString) -> Self {
        Self::Stack(cause.to_string())
    }
}

/// Why a transfer failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The handshake did not finish in time.
    #[error("no answer to the QUIC handshake")]
    NoAnswer,
    /// The server takes no more connections.
    #[error("the server refused the connection")]
    Refused,
    /// The server's certificate could not be verified.
    #[error("the server's certificate is not trusted: {0}")]
    Certificate(String),
    /// The handshake failed for another reason.
    #[error("the handshake failed: {0}")]
    Handshake(String),
    /// The peer went silent after the handshake.
    #[error("the peer stopped answering")]
    Silent,
    /// The server no longer knows the connection (RFC 9000, section 10.3).
    #[error("the server sent a stateless reset: it has restarted, or dropped the connection")]
    StatelessReset,
    /// The peer closed the connection or reset the stream.
    #[error("the peer broke off the transfer: {0}")]
    Interrupted(String),
    /// The server did not process the request, which can go again on another connection.
    #[error("the server rejected the request unprocessed")]
    Rejected,
    /// The body ended before its announced length.
    #[error("the body ended after {received} of {expected} bytes")]
    Truncated {
        /// Bytes that arrived.
        received: u64,
        /// Bytes announced.
        expected: u64,
    },
    /// The peer broke the rules of QUIC or HTTP/3.
    #[error("HTTP/3 error: {0}")]
    Protocol(String),
    /// An error status, under [`Request::fail_on_status`](crate::Request::fail_on_status).
    #[error("the server answered with status {0}")]
    Status(u16),
    /// The [`Source`](crate::Source) failed.
    #[error("cannot read the body: {0}")]
    Source(io::Error),
    /// The [`Sink`](crate::Sink) failed.
    #[error("cannot write the body: {0}")]
    Sink(io::Error),
    /// The tunnel that carried the transfer failed.
    #[error("tunnel: {0}")]
    Tunnel(Box<Error>),
    /// The tunnel server turned the request for a tunnel down.
    #[error("refused with status {status}: {cause}")]
    TunnelRefused {
        /// The HTTP status.
        status: u16,
        /// The server's explanation.
        cause: String,
    },
    /// The tunnel's datagrams hold only this many bytes, which is too few for QUIC's packets.
    #[error("the MTU leaves room for payloads of only {0} bytes")]
    TunnelMtu(usize),
    /// The tunnel server ended the tunnel.
    #[error("closed by the tunnel server, because the target is unreachable or was idle")]
    TunnelEnded,
    /// The caller gave up.
    #[error("the transfer was cancelled")]
    Cancelled,
}

impl Error {
    fn is_unavailable(&self) -> bool {
        matches!(self, Self::NoAnswer | Self::Silent | Self::Refused)
    }

    pub(crate) fn protocol(cause: impl ToString) -> Self {
        Self::Protocol(cause.to_string())
    }

    pub(crate) fn reset(code: u64) -> Self {
        Self::Interrupted(format!("stream reset with code {code:#x}"))
    }
}

/// Why a client on real sockets failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// This name has no address.
    #[error("cannot resolve {0:?}: {1}")]
    Resolve(String, io::Error),
    /// The settings cannot work.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// The system cannot send to this address.
    #[error("cannot reach {0}: {1}")]
    Socket(SocketAddr, io::Error),
    /// The connection to this address failed.
    #[error("{0}: {1}")]
    Connection(SocketAddr, Error),
    /// The event loop stopped first.
    #[error(transparent)]
    Stopped(#[from] Stop),
}

impl ClientError {
    /// The error to report after several addresses have failed: the first from one that answered.
    pub(crate) fn most_informative(errors: Vec<Self>) -> Self {
        let first = errors.into_iter().min_by_key(|error| match error {
            Self::Socket(_, cause) => !quinn_udp::is_msg_size_err(cause),
            Self::Connection(_, Error::Tunnel(cause)) => cause.is_unavailable(),
            Self::Connection(_, cause) => cause.is_unavailable(),
            _ => false,
        });
        first.unwrap_or_else(|| SetupError::Transport("there is no address to try".into()).into())
    }
}
