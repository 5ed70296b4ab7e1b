//! The errors of an exchange over TCP.

use std::io;
use std::net::SocketAddr;

use crate::connection::{ClientError, Error};

/// Why an exchange failed, before the peer's address is added.
pub(super) enum Fault {
    Socket(io::Error),
    Http(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Http(error)
    }
}

impl From<ureq_proto::Error> for Fault {
    fn from(error: ureq_proto::Error) -> Self {
        Self::Http(Error::protocol(error))
    }
}

impl Fault {
    pub fn at(self, peer: SocketAddr) -> ClientError {
        match self {
            Self::Socket(error) => ClientError::Socket(peer, error),
            Self::Http(error) => ClientError::Connection(peer, error),
        }
    }
}
