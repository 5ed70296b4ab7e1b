//! The flags that say which certificates a client accepts, and which one it shows.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::Args;
use sidekick::{Identity, Trust};

use crate::failure::{Exit, Failure};
use crate::files::{read_identity, read_pem};

/// A file's format is told from its contents, so `--cert-type` and `--key-type` only check the name.
const FORMATS: [&str; 2] = ["PEM", "DER"];

#[derive(Args)]
pub struct TrustArgs {
    /// Accept any certificate
    #[arg(short = 'k', long)]
    insecure: bool,
    /// Trust the certificates in this PEM file in place of the system's [default: $CURL_CA_BUNDLE]
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// Also trust the certificates in this folder, which "openssl rehash" has prepared
    #[arg(long, value_name = "DIR")]
    capath: Option<PathBuf>,
    /// Show this client certificate to a server that asks for one
    #[arg(short = 'E', long, value_name = "FILE[:PASSPHRASE]")]
    cert: Option<OsString>,
    /// The client certificate's private key [default: the file of --cert]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The passphrase of that key
    #[arg(long, value_name = "PASSPHRASE")]
    pass: Option<OsString>,
    /// The format of --cert, which is recognised without this flag too
    #[arg(long, value_name = "TYPE", value_parser = FORMATS, ignore_case = true)]
    cert_type: Option<String>,
    /// The format of --key, which is recognised without this flag too
    #[arg(long, value_name = "TYPE", value_parser = FORMATS, ignore_case = true)]
    key_type: Option<String>,
}

impl TrustArgs {
    pub fn load(&self) -> Result<Trust, Failure> {
        let mut trust = self.roots()?;
        if let Some(folder) = &self.capath {
            trust = trust.with_folder(folder);
        }
        Ok(match self.identity()? {
            Some(identity) => trust.with_identity(identity),
            None => trust,
        })
    }

    /// As in curl, the flags come before the environment, and `CURL_CA_BUNDLE` before the rest of it.
    fn roots(&self) -> Result<Trust, Failure> {
        let variable = |name| env::var_os(name).filter(|path| !path.is_empty());
        if self.insecure {
            return Ok(Trust::anyone());
        }
        if let Some(path) = &self.cacert {
            return bundle(path, "--cacert");
        }
        if self.capath.is_none() {
            if let Some(path) = variable("CURL_CA_BUNDLE") {
                return bundle(path.as_ref(), "CURL_CA_BUNDLE");
            }
            // The TLS library reads this file itself, but says nothing if it cannot.
            if let Some(path) = variable("SSL_CERT_FILE") {
                read_pem(path.as_ref(), "SSL_CERT_FILE", Exit::CaFile)?;
            }
        }
        Ok(Trust::default())
    }

    fn identity(&self) -> Result<Option<Identity>, Failure> {
        let Some(cert) = &self.cert else {
            return Ok(None);
        };
        let (cert, passphrase) = split_passphrase(cert.as_bytes());
        let passphrase = self.pass.as_ref().map_or(passphrase, |it| it.as_bytes());
        read_identity(&cert, self.key.as_ref().unwrap_or(&cert), passphrase).map(Some)
    }
}

fn bundle(path: &Path, source: &str) -> Result<Trust, Failure> {
    Trust::from_pem(&read_pem(path, source, Exit::CaFile)?)
        .map_err(|error| Exit::CaFile.explained(format!("{source} {path:?}: {error}")))
}

/// Splits at the first colon. In the file's name, `\:` is a colon and `\\` is a backslash.
fn split_passphrase(mut rest: &[u8]) -> (PathBuf, &[u8]) {
    let mut name = Vec::new();
    loop {
        match rest {
            [b':', passphrase @ ..] | passphrase @ [] => {
                return (OsString::from_vec(name).into(), passphrase);
            }
            [b'\\', byte @ (b':' | b'\\'), tail @ ..] | [byte, tail @ ..] => {
                name.push(*byte);
                rest = tail;
            }
        }
    }
}
