//! A certificate chain and its private key.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use boring::error::ErrorStack;
use boring::pkey::{Id, PKey, Private};
use boring::ssl::{SelectCertError, SslContextBuilder, SslMethod, SslRef};
use boring::x509::X509;

use crate::connection::SetupError;

/// A certificate chain and private key, for a server or for a client that has to show one.
#[derive(Clone)]
pub struct Identity {
    pem: Vec<u8>,
    /// Shared with every clone, and with every server that was made from one.
    current: Arc<Mutex<Credentials>>,
}

#[derive(Clone)]
struct Credentials {
    /// The key's own certificate comes first.
    chain: Vec<X509>,
    key: PKey<Private>,
    /// `None` for a key that will not outlive the process.
    secret: Option<[u8; 32]>,
}

impl Identity {
    /// Reads a chain and its key, which may be RSA, ECDSA or Ed25519.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, SetupError> {
        Self::decode(chain, key, b"")
    }

    /// The same for PEM or DER, and for a key that may be encrypted under `passphrase`.
    pub fn decode(chain: &[u8], key: &[u8], passphrase: &[u8]) -> Result<Self, SetupError> {
        let mut chain = certificates(chain)
            .or_else(|error| X509::from_der(chain).map(|one| vec![one]).or(Err(error)))?;
        let key = private_key(key, passphrase).map_err(|error| match chain[0].public_key() {
            Ok(_) => error,
            Err(_) => SetupError::KeyType,
        })?;
        if !can_sign_handshakes(&key) {
            return Err(SetupError::KeyType);
        }
        // Some authorities deliver the chain with the root first.
        let is_own = |one: &X509| one.public_key().is_ok_and(|public| public.public_eq(&key));
        let own = chain.iter().position(is_own);
        chain[..=own.ok_or(SetupError::KeyMismatch)?].reverse();
        // Encoded afresh, because the caller's text may hold the key too.
        let pem: Result<Vec<_>, _> = chain.iter().map(|one| one.to_pem()).collect();
        let pem = pem.map_err(SetupError::stack)?.concat();
        let der = key.private_key_to_der_pkcs8().map_err(SetupError::stack)?;
        let secret = Some(boring::sha::sha256(&der));
        let credentials = Credentials { chain, key, secret };
        // What the library refuses, such as a certificate that may not sign, shows here.
        let mut trial = SslContextBuilder::new(SslMethod::tls()).map_err(SetupError::stack)?;
        credentials.add_to(&mut trial).map_err(SetupError::stack)?;
        let current = Arc::new(Mutex::new(credentials));
        Ok(Self { pem, current })
    }

    /// Makes a key and a certificate for these host names and IP addresses.
    pub fn self_signed(names: &[&str]) -> Result<Self, SetupError> {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let made = rcgen::generate_simple_self_signed(names).map_err(SetupError::stack)?;
        let (chain, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        let identity = Self::from_pem(chain.as_bytes(), key.as_bytes())?;
        identity.lock().secret = None;
        Ok(identity)
    }

    /// The chain that it was made with, for [`Trust::from_pem`](crate::Trust::from_pem).
    pub fn certificate_pem(&self) -> &[u8] {
        &self.pem
    }

    /// Makes every server that has this identity, or a clone of it, show `renewed` in new
    /// handshakes. Open connections go on. Any thread may call it.
    pub fn renew(&self, renewed: &Self) {
        let renewed = renewed.lock().clone();
        *self.lock() = renewed;
    }

    /// A hash of the current private key, which is the same after a restart. `None` if the key was
    /// made by [`self_signed`](Self::self_signed).
    pub(crate) fn secret(&self) -> Option<[u8; 32]> {
        self.lock().secret
    }

    /// A server's settings. Each handshake takes the certificate that is current then.
    pub(crate) fn context(&self) -> Result<SslContextBuilder, ErrorStack> {
        let mut context = SslContextBuilder::new(SslMethod::tls())?;
        let identity = self.clone();
        context.set_select_certificate_callback(move |mut hello| {
            let added = identity.lock().add_to_handshake(hello.ssl_mut());
            added.or(Err(SelectCertError::ERROR))
        });
        Ok(context)
    }

    /// Makes a client show this certificate to a server that asks for one.
    pub(super) fn add_to(&self, client: &mut SslContextBuilder) -> Result<(), ErrorStack> {
        self.lock().add_to(client)
    }

    fn lock(&self) -> MutexGuard<'_, Credentials> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").finish_non_exhaustive()
    }
}

impl Credentials {
    fn add_to(&self, context: &mut SslContextBuilder) -> Result<(), ErrorStack> {
        context.set_certificate(&self.chain[0])?;
        for issuer in &self.chain[1..] {
            context.add_extra_chain_cert(issuer.clone())?;
        }
        context.set_private_key(&self.key)
    }

    fn add_to_handshake(&self, tls: &mut SslRef) -> Result<(), ErrorStack> {
        tls.set_certificate(&self.chain[0])?;
        for issuer in &self.chain[1..] {
            tls.add_chain_cert(issuer)?;
        }
        tls.set_private_key(&self.key)
    }
}

/// At least one certificate.
pub(super) fn certificates(pem: &[u8]) -> Result<Vec<X509>, SetupError> {
    let found = X509::stack_from_pem(pem).ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or(SetupError::Certificate)
}

fn private_key(encoded: &[u8], passphrase: &[u8]) -> Result<PKey<Private>, SetupError> {
    // The library takes a passphrase as a C string. Even an empty one keeps it from prompting.
    if passphrase.contains(&0) {
        return Err(SetupError::Passphrase);
    }
    let key = PKey::private_key_from_pem_passphrase(encoded, passphrase)
        .or_else(|_| PKey::private_key_from_der(encoded))
        .or_else(|_| PKey::private_key_from_pkcs8_passphrase(encoded, passphrase));
    // Both PEM forms of an encrypted key have this word, in the label or in a header.
    let is_encrypted = String::from_utf8_lossy(encoded).contains("ENCRYPTED");
    key.map_err(|_| match is_encrypted && !passphrase.is_empty() {
        true => SetupError::Passphrase,
        false => SetupError::Key,
    })
}

/// Whether TLS 1.3 has a signature scheme for it (RFC 8446, section 4.2.3) that the library offers.
fn can_sign_handshakes(key: &PKey<Private>) -> bool {
    match key.id() {
        Id::RSA | Id::ED25519 => true,
        Id::EC => matches!(key.bits(), 256 | 384 | 521),
        _ => false,
    }
}
