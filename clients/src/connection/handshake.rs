//! Starts a client's handshake, and maps the end of its connection to an error.

use boring::ssl::SslRef;
use boring::x509::X509VerifyError;

use super::id::{CID_LEN, random};
use super::{Error, RawQuiche, SetupError, tls};
use crate::driver::Route;

/// What a server gave one connection for the next: a TLS session ticket, which saves the certificate
/// and its checks, and an address token, which saves a Retry. Use it once, with the same server.
#[derive(Clone, Default)]
pub struct Resumption {
    session: Option<Vec<u8>>,
    token: Option<Vec<u8>>,
}

/// What the server has given so far.
pub(crate) fn resumption(quic: &RawQuiche) -> Resumption {
    Resumption {
        session: quic.session().map(<[u8]>::to_vec),
        token: quic.address_token().map(<[u8]>::to_vec),
    }
}

/// Call it between [`start`] and the first packet. A server that declines makes a full handshake.
pub(crate) fn resume(quic: &mut RawQuiche, earlier: &Resumption) {
    if let Some(session) = &earlier.session
        && let Err(error) = quic.set_session(session)
    {
        log::debug!("cannot resume the TLS session: {error}");
    }
    if let Some(token) = &earlier.token {
        quic.set_address_token(token);
    }
}

/// `host` is the name or IP address that the certificate must show.
pub(crate) fn start(
    host: &str,
    route: Route,
    config: &mut quiche::Config,
) -> Result<RawQuiche, SetupError> {
    let id = random::<CID_LEN>();
    let id = quiche::ConnectionId::from_ref(&id);
    let mut quic = quiche::connect_with_buffer_factory(None, &id, route.local, route.peer, config)
        .map_err(SetupError::stack)?;
    tls::expect_host(quic.as_mut(), host).map_err(SetupError::stack)?;
    Ok(quic)
}

/// Why the connection is of no more use, if it is not.
pub(crate) fn failure(quic: &mut RawQuiche, verifies: bool) -> Option<Error> {
    let established = quic.is_established();
    if let Some(close) = quic.peer_error() {
        let refused = close.error_code == quiche::WireErrorCode::ConnectionRefused as u64;
        return Some(match established {
            true => Error::Interrupted(describe(close)),
            false if refused => Error::Refused,
            false => Error::Handshake(describe(close)),
        });
    }
    match quic.is_timed_out() {
        true if established => return Some(Error::Silent),
        true => return Some(Error::NoAnswer),
        false => {}
    }
    let cause = match quic.local_error() {
        Some(close) => describe(close),
        // Nothing else closes an established client without an error or a timeout.
        None if quic.is_closed() && established => return Some(Error::StatelessReset),
        None if quic.is_closed() => "the server does not speak QUIC version 1".into(),
        None => return None,
    };
    let tls: &mut SslRef = quic.as_mut();
    Some(match tls.verify_result() {
        _ if established => Error::Protocol(cause),
        Err(error) if verifies && error != X509VerifyError::INVALID_CALL => {
            Error::Certificate(error.error_string().into())
        }
        _ => Error::Handshake(cause),
    })
}

fn describe(close: &quiche::ConnectionError) -> String {
    let code = close.error_code;
    let reason = close.reason.escape_ascii();
    match close.reason[..] {
        [] => format!("connection closed with code {code:#x}"),
        _ => format!("connection closed with code {code:#x}, \"{reason}\""),
    }
}
