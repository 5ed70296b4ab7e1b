//! Groups of flags that several commands share.

mod identity;
mod names;
mod transport;
mod trust;
mod via;

pub use identity::IdentityArgs;
pub use names::Names;
pub use transport::{SharedArgs, choices};
pub use trust::TrustArgs;
pub use via::{ViaArgs, packet_size, resolve_tunnel_servers};
