//! Self-signed server certificates that a client trusts directly.
//!
//! The library finds a trusted certificate by its subject, and looks only at the first. A bundle
//! with a server's old and new certificates has two of one subject, and curl accepts either.

use std::sync::{Arc, LazyLock};

use boring::ex_data::Index;
use boring::ssl::{SslContext, SslContextBuilder, SslRef};
use boring::x509::{X509, X509StoreContextRef, X509VerifyError};

static SLOT: LazyLock<Index<SslContext, Pinned>> =
    LazyLock::new(|| SslContext::new_ex_index().expect("only a lack of memory can refuse a slot"));

#[derive(Clone, Debug, Default)]
pub(super) struct Pinned(pub Arc<[X509]>);

impl Pinned {
    pub fn add_to(&self, context: &mut SslContextBuilder) {
        context.replace_ex_data(*SLOT, self.clone());
    }

    pub fn of(tls: &SslRef) -> Self {
        let pinned = tls.ssl_context().ex_data(*SLOT);
        pinned.cloned().unwrap_or_default()
    }

    /// Whether the failure is only that the server's own certificate, one of these, is self-signed.
    pub fn excuses(&self, check: &X509StoreContextRef) -> bool {
        if check.verify_result() != Err(X509VerifyError::DEPTH_ZERO_SELF_SIGNED_CERT) {
            return false;
        }
        let shown = check.current_cert().and_then(|shown| shown.to_der().ok());
        shown.is_some() && self.0.iter().any(|trusted| trusted.to_der().ok() == shown)
    }
}
