//! The flags that give a server its certificate, which SIGHUP renews.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::thread;

use clap::Args;
use sidekick::Identity;
use signal_hook::consts::SIGHUP;
use signal_hook::iterator::Signals;

use crate::failure::{Exit, Failure, to_stderr, to_stdout};
use crate::files::read_identity;

#[derive(Args, Clone)]
pub struct IdentityArgs {
    /// The certificate chain, in PEM or DER; SIGHUP reads it again [default: a new self-signed certificate]
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's private key, in PEM or DER
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
}

impl IdentityArgs {
    /// From the files, or else self-signed for `address`.
    pub fn load(&self, address: SocketAddr) -> Result<Identity, Failure> {
        self.read().unwrap_or_else(|| {
            Identity::self_signed(&["localhost", &address.ip().to_string()])
                .map_err(|error| Exit::OwnCertificate.with(error, "give --cert and --key"))
        })
    }

    /// From now on SIGHUP reads the files again. That happens on a new thread, which serves any
    /// number of workers, so that a slow disk holds none of them up.
    pub fn renew_on_hangup(&self, identity: &Identity) -> Result<(), Failure> {
        let mut hangups = Signals::new([SIGHUP])?;
        let (args, identity) = (self.clone(), identity.clone());
        let watch = move || hangups.forever().for_each(|_| args.renew(&identity));
        thread::Builder::new().spawn(watch)?;
        Ok(())
    }

    /// Says that the server is ready.
    pub fn announce(&self, address: SocketAddr) {
        if self.cert.is_none() {
            to_stderr("sidekick: made a self-signed certificate; clients need -k");
        }
        to_stdout(format_args!("listening on https://{address}"));
    }

    fn read(&self) -> Option<Result<Identity, Failure>> {
        Some(read_identity(self.cert.as_ref()?, self.key.as_ref()?, b""))
    }

    fn renew(&self, identity: &Identity) {
        match self.read() {
            Some(Ok(renewed)) => {
                identity.renew(&renewed);
                to_stderr("sidekick: reloaded the certificate");
            }
            Some(Err(failure)) => failure.within("kept the old certificate:").print(),
            None => to_stderr("sidekick: kept the self-signed certificate; there is no --cert"),
        }
    }
}
