//! A server's certificate and key, and a client's trusted roots.

use std::net::IpAddr;

use boring::error::ErrorStack;
use boring::pkey::{PKey, Private};
use boring::ssl::{SslContextBuilder, SslMethod, SslRef, SslVerifyMode};
use boring::x509::X509;
use boring::x509::verify::X509VerifyFlags;

use super::SetupError;

/// A server's certificate chain and private key.
#[derive(Clone)]
pub struct Identity {
    pem: Vec<u8>,
    chain: Vec<X509>,
    key: PKey<Private>,
}

impl Identity {
    /// Reads a chain, the server's own certificate first, and its key.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, SetupError> {
        let certificates = certificates(chain)?;
        // The empty passphrase keeps the library from asking for one.
        let key = PKey::private_key_from_pem_passphrase(key, b"").map_err(|_| SetupError::Key)?;
        let public = certificates[0].public_key();
        let public = public.or(Err(SetupError::Certificate))?;
        if !public.public_eq(&key) {
            return Err(SetupError::KeyMismatch);
        }
        // Encoded afresh, because the caller's text may hold the key too.
        let pem: Result<Vec<_>, _> = certificates.iter().map(|outer| outer.to_pem()).collect();
        Ok(Self {
            pem: pem.map_err(SetupError::stack)?.concat(),
            chain: certificates,
            key,
        })
    }

    /// Makes a key and a certificate for these host names and IP addresses.
    pub fn self_signed(names: &[&str]) -> Result<Self, SetupError> {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let made = rcgen::generate_simple_self_signed(names).map_err(SetupError::stack)?;
        let (chain, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        Self::from_pem(chain.as_bytes(), key.as_bytes())
    }

    /// The chain, for [`Trust::from_pem`].
    pub fn certificate_pem(&self) -> &[u8] {
        &self.pem
    }

    pub(crate) fn context(&self) -> Result<SslContextBuilder, ErrorStack> {
        let mut context = SslContextBuilder::new(SslMethod::tls())?;
        context.set_certificate(&self.chain[0])?;
        for outer in &self.chain[1..] {
            context.add_extra_chain_cert(outer.clone())?;
        }
        context.set_private_key(&self.key)?;
        Ok(context)
    }
}

/// The certificates that a client accepts. The default is the system's roots.
#[derive(Clone, Debug, Default)]
pub struct Trust(Roots);

#[derive(Clone, Debug, Default)]
enum Roots {
    #[default]
    System,
    Only(Vec<X509>),
    Anyone,
}

impl Trust {
    /// These certificates in place of the system's.
    pub fn from_pem(pem: &[u8]) -> Result<Self, SetupError> {
        Ok(Self(Roots::Only(certificates(pem)?)))
    }

    /// No check at all: anyone on the path can pose as the server.
    pub fn anyone() -> Self {
        Self(Roots::Anyone)
    }

    pub(crate) fn verifies(&self) -> bool {
        !matches!(self.0, Roots::Anyone)
    }

    pub(crate) fn context(&self) -> Result<SslContextBuilder, ErrorStack> {
        let mut context = SslContextBuilder::new(SslMethod::tls())?;
        match &self.0 {
            Roots::Anyone => return Ok(context),
            Roots::System => context.set_default_verify_paths()?,
            Roots::Only(roots) => {
                for root in roots {
                    context.cert_store_mut().add_cert(root.clone())?;
                }
            }
        }
        context.set_verify(SslVerifyMode::PEER);
        Ok(context)
    }
}

/// Makes a connection accept only certificates for `host`, a name or an IP address.
pub(crate) fn expect_host(tls: &mut SslRef, host: &str) -> Result<(), ErrorStack> {
    let check = tls.verify_param_mut();
    // As in curl, a trusted certificate need not be a root.
    check.set_flags(X509VerifyFlags::PARTIAL_CHAIN);
    match host.parse::<IpAddr>() {
        Ok(address) => check.set_ip(address),
        // RFC 6066, section 3 allows only a name here.
        Err(_) => check.set_host(host).and_then(|()| tls.set_hostname(host)),
    }
}

/// At least one certificate.
fn certificates(pem: &[u8]) -> Result<Vec<X509>, SetupError> {
    let found = X509::stack_from_pem(pem).ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or(SetupError::Certificate)
}
