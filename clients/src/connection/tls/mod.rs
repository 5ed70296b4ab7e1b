//! Certificates: this end's own, the roots that a client trusts, and the check of a server's name.

mod host;
mod identity;
mod pinned;
mod trust;

pub(crate) use host::expect_host;
pub use identity::Identity;
pub use trust::Trust;
