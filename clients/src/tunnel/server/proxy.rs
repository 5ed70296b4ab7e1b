//! The settings that all sessions share, and the choice of a target's address.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};

use super::network::{Network, TunnelId};
use super::request::{Refusal, Token};
use crate::connection::ByteCounter;
use crate::tunnel::guard::Guard;

/// What all sessions share.
pub(super) struct Proxy<N> {
    pub(super) config: quiche::Config,
    pub(super) token: Token,
    pub(super) guard: Guard,
    pub(super) network: N,
    pub(super) buffered: ByteCounter,
    pub(super) ecn: bool,
}

impl<N: Network> Proxy<N> {
    /// Connects to the first address that is permitted and has a route. The one that is checked is
    /// the one that is used, so a name cannot be made to resolve differently in between.
    pub(super) fn connect(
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
        for address in addresses
            .iter()
            .filter(|&&address| self.guard.permits(address, &own))
        {
            let target = SocketAddr::new(address.to_canonical(), port);
            refusal = match self
                .network
                .connect(id, target)
                .map_err(|error| error.kind())
            {
                Ok(()) => return Ok(()),
                Err(
                    ErrorKind::NetworkUnreachable
                    | ErrorKind::HostUnreachable
                    | ErrorKind::AddrNotAvailable,
                ) => Refusal::Unroutable,
                Err(ErrorKind::PermissionDenied) => Refusal::Prohibited,
                Err(_) => Refusal::Busy,
            };
        }
        Err(refusal)
    }
}
