//! What a client brings to a handshake: the roots that it trusts, and any certificate of its own.

use std::path::PathBuf;

use boring::error::ErrorStack;
use boring::ssl::{SslContextBuilder, SslMethod, SslSignatureAlgorithm as Scheme, SslVerifyMode};

use super::identity::{Identity, certificates};
use super::pinned::Pinned;
use crate::connection::SetupError;

/// The signatures that a server may make. The library's own list lacks Ed25519 and P-521. The
/// PKCS #1 schemes are for certificates, and for TLS 1.2 over TCP.
const SIGNATURE_SCHEMES: [Scheme; 10] = [
    Scheme::ECDSA_SECP256R1_SHA256,
    Scheme::ED25519,
    Scheme::RSA_PSS_RSAE_SHA256,
    Scheme::RSA_PKCS1_SHA256,
    Scheme::ECDSA_SECP384R1_SHA384,
    Scheme::RSA_PSS_RSAE_SHA384,
    Scheme::RSA_PKCS1_SHA384,
    Scheme::ECDSA_SECP521R1_SHA512,
    Scheme::RSA_PSS_RSAE_SHA512,
    Scheme::RSA_PKCS1_SHA512,
];

/// The certificates that a client accepts. The default is the system's roots.
#[derive(Clone, Debug, Default)]
pub struct Trust {
    roots: Roots,
    folders: Vec<PathBuf>,
    identity: Option<Identity>,
}

#[derive(Clone, Debug, Default)]
enum Roots {
    #[default]
    System,
    Only(Pinned),
    Anyone,
}

impl Trust {
    /// These certificates in place of the system's.
    pub fn from_pem(pem: &[u8]) -> Result<Self, SetupError> {
        Ok(Self::of(Roots::Only(Pinned(certificates(pem)?.into()))))
    }

    /// No check at all: anyone on the path can pose as the server.
    pub fn anyone() -> Self {
        Self::of(Roots::Anyone)
    }

    /// Also trusts the certificates in a folder that `openssl rehash` has prepared.
    pub fn with_folder(mut self, folder: impl Into<PathBuf>) -> Self {
        self.folders.push(folder.into());
        self
    }

    /// Shows this client certificate to any server that asks for one.
    pub fn with_identity(mut self, identity: Identity) -> Self {
        self.identity = Some(identity);
        self
    }

    pub(crate) fn verifies(&self) -> bool {
        !matches!(self.roots, Roots::Anyone)
    }

    pub(crate) fn context(&self) -> Result<SslContextBuilder, ErrorStack> {
        let mut context = SslContextBuilder::new(SslMethod::tls())?;
        context.set_verify_algorithm_prefs(&SIGNATURE_SCHEMES)?;
        if let Some(identity) = &self.identity {
            identity.add_to(&mut context)?;
        }
        match &self.roots {
            Roots::Anyone => return Ok(context),
            Roots::System => context.set_default_verify_paths()?,
            Roots::Only(roots) => {
                roots.add_to(&mut context);
                for root in roots.0.iter() {
                    context.cert_store_mut().add_cert(root.clone())?;
                }
            }
        }
        for folder in &self.folders {
            context.load_verify_locations(None, Some(folder))?;
        }
        context.set_verify(SslVerifyMode::PEER);
        Ok(context)
    }

    fn of(roots: Roots) -> Self {
        Self {
            roots,
            ..Self::default()
        }
    }
}
