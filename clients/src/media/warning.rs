//! What goes wrong in a stream without ending it.

use std::io;
use std::net::SocketAddr;

use sidekick_media::Oversized;

/// A problem that the stream treats as packet loss. It may recur with every packet.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Warning {
    /// A datagram could not be sent to the other end.
    #[error("cannot send: {0}")]
    Send(io::Error),
    /// A frame could not be sent to the player at this address.
    #[error("cannot send to {0}: {1}")]
    Output(SocketAddr, io::Error),
    /// The input had a frame that is too large.
    #[error(transparent)]
    Oversized(Oversized),
    /// Datagrams failed authentication.
    #[error("ignoring datagrams that are forged or have the wrong key")]
    Unauthentic,
}
