//! The flags that say which certificates a client accepts.

use std::path::PathBuf;

use clap::Args;
use sidekick::Trust;

use crate::failure::{Exit, Failure};
use crate::files::read_pem;

#[derive(Args)]
pub struct TrustArgs {
    /// Accept any certificate
    #[arg(short = 'k', long)]
    insecure: bool,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
}

impl TrustArgs {
    pub fn load(&self) -> Result<Trust, Failure> {
        match &self.cacert {
            _ if self.insecure => Ok(Trust::anyone()),
            None => Ok(Trust::default()),
            Some(path) => Trust::from_pem(&read_pem(path, "--cacert", Exit::CaFile)?)
                .map_err(|error| Exit::CaFile.explained(format!("{path:?}: {error}"))),
        }
    }
}
