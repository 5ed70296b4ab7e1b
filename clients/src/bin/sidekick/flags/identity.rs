//! The flags that give a server its certificate.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use sidekick::{Identity, SetupError};

use crate::failure::{Exit, Failure, to_stderr, to_stdout};
use crate::files::read_pem;

#[derive(Args)]
pub struct IdentityArgs {
    /// The certificate chain, in PEM [default: a new self-signed certificate]
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
}

impl IdentityArgs {
    /// From the files, or else self-signed for `address`.
    pub fn load(&self, address: SocketAddr) -> Result<Identity, Failure> {
        let exit = Exit::OwnCertificate;
        let (Some(cert), Some(key)) = (&self.cert, &self.key) else {
            return Identity::self_signed(&["localhost", &address.ip().to_string()])
                .map_err(|error| exit.with(error, "give --cert and --key"));
        };
        let chain = read_pem(cert, "--cert", exit)?;
        Identity::from_pem(&chain, &read_pem(key, "--key", exit)?).map_err(|error| match error {
            SetupError::Certificate => exit.explained(format!("{cert:?}: {error}")),
            _ => exit.explained(format!("{key:?}: {error}")),
        })
    }

    /// Says that the server is ready.
    pub fn announce(&self, address: SocketAddr) {
        if self.cert.is_none() {
            to_stderr("sidekick: made a self-signed certificate; clients need -k");
        }
        to_stdout(format_args!("listening on https://{address}"));
    }
}
