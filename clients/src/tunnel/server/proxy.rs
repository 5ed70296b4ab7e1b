//! The settings that all sessions share, and the choice of a target's address.

use std::io::ErrorKind::{AddrNotAvailable, HostUnreachable, NetworkUnreachable, PermissionDenied};
use std::net::{IpAddr, SocketAddr};

use super::request::{Refusal, Token};
use super::router::Router;
use super::{Network, TunnelId};
use crate::tunnel::guard::Guard;
use crate::tunnel::outer::Budgets;
use crate::tunnel::stats::Stats;

/// What all sessions share.
pub(super) struct Proxy<N: ?Sized> {
    pub config: quiche::Config,
    pub token: Token,
    pub guard: Guard,
    /// Without one there is no CONNECT-IP.
    pub router: Option<Router>,
    pub budgets: Budgets,
    /// The counts of closed connections, and of packets that belong to none.
    pub past: Stats,
    pub ecn: bool,
    pub network: N,
}

/// A reference to any `Proxy` coerces to this, which keeps sessions free of type parameters.
pub(super) type AnyProxy<'a> = Proxy<dyn Network + 'a>;

impl AnyProxy<'_> {
    /// Connects to the first address that is permitted and has a route. The one that is checked is
    /// the one that is used, so a name cannot be made to resolve differently in between.
    pub fn connect(
        &mut self,
        id: TunnelId,
        addresses: &[IpAddr],
        port: u16,
    ) -> Result<(), Refusal> {
        let own = self.network.own_addresses().map_err(|_| Refusal::Busy)?;
        let mut refusal = match addresses {
            [] => Refusal::Unresolved,
            _ => Refusal::Prohibited,
        };
        let pools = self
            .router
            .as_ref()
            .map_or(&[][..], |it| it.pool.prefixes());
        let is_permitted = |address: &&IpAddr| self.guard.permits_beside(**address, &own, pools);
        for address in addresses.iter().filter(is_permitted) {
            let target = SocketAddr::new(address.to_canonical(), port);
            let Err(error) = self.network.connect(id, target) else {
                return Ok(());
            };
            refusal = match error.kind() {
                NetworkUnreachable | HostUnreachable | AddrNotAvailable => Refusal::Unroutable,
                PermissionDenied => Refusal::Prohibited,
                _ => Refusal::Busy,
            };
        }
        Err(refusal)
    }
}
