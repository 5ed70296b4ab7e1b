//! The exit code and the advice for each error of the library.

use std::io;
use std::net::SocketAddr;

use sidekick::driver::Stop;
use sidekick::{ClientError, Error, SetupError, UrlError};

use crate::failure::{Exit, Failure};

const CHECK_SERVER: &str =
    "check that the server runs, speaks HTTP/3 on that port, and that UDP is not blocked";
const CHECK_CERTIFICATE: &str =
    "check the host name, give the issuer with --cacert, or skip the check with -k";
const CHECK_HTTP3: &str = "check that the server offers HTTP/3 for this host name";
const CHECK_URL: &str = "check the URL, or leave out -f to see the answer";
const CHECK_INPUT: &str = "leave the input unchanged while it is sent";
const CHECK_OUTPUT: &str = "check that the output is open and has room";
const LARGER_MTU: &str =
    "set --tunnel-mtu and the server's --mtu to the same 1300 or more, or use --tunnel-mode stream";
const USE_HTTPS: &str = "use https://, or http:// with neither --http3-only nor --tunnel";
const TRY_AGAIN: &str = "try again, or see the server's log";

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Resolve(..) => Exit::Resolve.with(error, "check the name and the network"),
            ClientError::Socket(peer, cause) => socket(&cause, peer),
            ClientError::Connection(peer, cause) => transfer(&cause, peer),
            ClientError::Stopped(stop) => stop.into(),
            _ => Exit::Handshake.with(error, "check the host name"),
        }
    }
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Signal(signal) => Self::Signal(signal),
            Stop::System(error) => error.into(),
            _ => Exit::Timeout.with(
                "the time allowed by --max-time or --connect-timeout ran out",
                "allow more, or check the server",
            ),
        }
    }
}

impl From<UrlError> for Failure {
    fn from(error: UrlError) -> Self {
        match error {
            UrlError::Scheme(_) => Exit::UnsupportedProtocol.with(error, USE_HTTPS),
            UrlError::Credentials => Exit::BadUrl.with(error, "give them with -u"),
            _ => Exit::BadUrl.with(error, "write it as https://HOST[:PORT]/PATH"),
        }
    }
}

/// For a client whose socket leads to a tunnel server.
pub fn through_tunnel(error: ClientError) -> Failure {
    match error {
        ClientError::Socket(server, cause) if quinn_udp::is_msg_size_err(&cause) => {
            let cause = format!("the way to the tunnel server {server} cannot carry its packets");
            Exit::Send.with(cause, "give the path's MTU with --tunnel-mtu")
        }
        ClientError::Socket(..) => Failure::from(error).within("tunnel:"),
        _ => error.into(),
    }
}

/// For a connection over TCP that could not be made.
pub fn tcp_connect(error: ClientError) -> Failure {
    match error {
        ClientError::Socket(peer, cause) => {
            let exit = match cause.kind() {
                io::ErrorKind::TimedOut => Exit::Timeout,
                _ => Exit::Connect,
            };
            let fix = "check that the server runs on that port";
            exit.with(format!("cannot reach {peer} over TCP: {cause}"), fix)
        }
        ClientError::Connection(peer, cause @ Error::Handshake(_)) => {
            let fix = "check that the server speaks TLS on that port";
            Exit::Handshake.with(format!("{peer} over TCP: {cause}"), fix)
        }
        _ => error.into(),
    }
}

/// For a request over TCP.
pub fn tcp_request(error: ClientError, has_response: bool) -> Failure {
    let (exit, peer, cause) = match error {
        ClientError::Socket(peer, cause) => match cause.kind() {
            io::ErrorKind::TimedOut => (Exit::Timeout, peer, cause.to_string()),
            _ => (Exit::Receive, peer, cause.to_string()),
        },
        ClientError::Connection(peer, Error::Interrupted(cause)) => match has_response {
            true => (Exit::Partial, peer, cause),
            false => (Exit::EmptyReply, peer, cause),
        },
        ClientError::Connection(peer, Error::Protocol(cause)) => match has_response {
            true => (Exit::Receive, peer, cause),
            false => (Exit::WeirdReply, peer, cause),
        },
        _ => return error.into(),
    };
    exit.with(format!("{peer} over TCP: {cause}"), TRY_AGAIN)
}

pub fn server_setup(error: SetupError) -> Failure {
    Exit::OwnCertificate.with(error, "use an RSA, ECDSA or Ed25519 certificate")
}

pub fn transfer(error: &Error, peer: SocketAddr) -> Failure {
    let (exit, fix) = match error {
        Error::Tunnel(error) => return tunnel(error, peer),
        Error::Source(_) => return Exit::Read.with(error, CHECK_INPUT),
        Error::Sink(_) => return Exit::Write.with(error, CHECK_OUTPUT),
        Error::NoAnswer => (Exit::Timeout, CHECK_SERVER),
        Error::Refused => (Exit::Connect, "try again later"),
        Error::Certificate(_) => (Exit::PeerCertificate, CHECK_CERTIFICATE),
        Error::Handshake(_) => (Exit::Handshake, CHECK_HTTP3),
        Error::Silent => (Exit::Timeout, "check the network and try again"),
        Error::Truncated { .. } => (Exit::Partial, TRY_AGAIN),
        Error::StatelessReset => (Exit::Receive, "try again, with -C - to resume a download"),
        Error::Protocol(_) => (Exit::Http3, TRY_AGAIN),
        Error::Status(_) => (Exit::HttpStatus, CHECK_URL),
        _ => (Exit::Receive, TRY_AGAIN),
    };
    exit.with(format!("{peer}: {error}"), fix)
}

fn socket(error: &io::Error, peer: SocketAddr) -> Failure {
    if quinn_udp::is_msg_size_err(error) {
        let cause = format!("the way to {peer} cannot carry QUIC's 1200-byte datagrams");
        return Exit::Send.with(cause, "use a link with an MTU of 1280 or more");
    }
    Exit::Connect.with(format!("cannot reach {peer}: {error}"), CHECK_SERVER)
}

fn tunnel(error: &Error, server: SocketAddr) -> Failure {
    let fix = match error {
        Error::TunnelRefused { status, cause } => match status {
            401 | 407 => "give --token-file a file with the server's token",
            403 => "choose another target, or start the tunnel server with --allow",
            400 if cause.contains("MTU") => LARGER_MTU,
            400 | 502 | 504 => "check the target's name and port",
            501 if cause.contains("pool") => "start the tunnel server with --pool",
            404 | 501 => "check the tunnel's URL",
            _ => "try again later",
        },
        Error::TunnelMtu(_) => LARGER_MTU,
        Error::TunnelEnded => "check that the target runs on that port",
        other => return transfer(other, server).within("tunnel server"),
    };
    Exit::Proxy.with(format!("tunnel server {server}: {error}"), fix)
}
