//! The server's end of one CONNECT-IP tunnel: the client's addresses, and the checks on its packets.

use std::net::IpAddr;
use std::time::Instant;

use super::TunnelId;
use super::proxy::AnyProxy;
use super::router::Router;
use crate::tunnel::ip::capsule::{self, Address, IpCapsule};
use crate::tunnel::ip::icmp::{ErrorSource, Problem};
use crate::tunnel::ip::packet::Packet;
use crate::tunnel::ip::scope::Scope;
use crate::tunnel::outer::OuterConnection;

/// Requested addresses that may wait for their answer.
const MAX_REQUESTS: usize = 32;

pub(super) struct IpTunnel {
    id: TunnelId,
    pub scope: Scope,
    key: u128,
    /// At most one of each IP version.
    pub addresses: Vec<IpAddr>,
    requests: Vec<Address>,
    /// A client without a key may be one that waits to be given addresses.
    assigns_unasked: bool,
    pub errors: ErrorSource,
}

impl IpTunnel {
    pub fn new(id: TunnelId, scope: Scope, key: Option<u128>) -> Self {
        Self {
            id,
            scope,
            key: key.unwrap_or_else(crate::tunnel::ip::random_key),
            addresses: Vec::new(),
            requests: Vec::new(),
            assigns_unasked: key.is_none(),
            errors: ErrorSource::default(),
        }
    }

    /// Returns `false` if too many are waiting. The client's own addresses and routes are not used.
    pub fn handle_capsule(&mut self, capsule: IpCapsule) -> bool {
        if let IpCapsule::Request(requests) = capsule {
            self.requests.extend(requests);
        }
        self.requests.len() <= MAX_REQUESTS
    }

    /// The capsules that answer the waiting requests, once the tunnel is open.
    pub fn answer(&mut self, router: &Router) -> Option<Vec<u8>> {
        if std::mem::take(&mut self.assigns_unasked) && self.requests.is_empty() {
            for prefix in router.pool.prefixes() {
                self.lease(router, capsule::unspecified(prefix.addr()));
            }
        } else if self.requests.is_empty() {
            return None;
        }
        let mut assigned = Vec::new();
        for Address { request, prefix } in std::mem::take(&mut self.requests) {
            let wanted = prefix.addr();
            let ip = self.lease(router, wanted);
            let prefix = ip.unwrap_or(capsule::unspecified(wanted)).into();
            assigned.push(Address { request, prefix });
        }
        for prefix in self.addresses.iter().map(|&ip| ip.into()) {
            if assigned.iter().all(|answer| answer.prefix != prefix) {
                assigned.push(Address { request: 0, prefix });
            }
        }
        let routes = IpCapsule::Routes(self.scope.ranges(&self.addresses));
        Some([IpCapsule::Assign(assigned).to_bytes(), routes.to_bytes()].concat())
    }

    /// Passes a packet of the client's to the network, or answers it with an error.
    pub fn forward(
        &mut self,
        now: Instant,
        proxy: &mut AnyProxy,
        outer: &mut OuterConnection,
        bytes: &[u8],
    ) {
        let counts = outer.counts();
        let (Some(packet), Some(router)) = (Packet::parse(bytes), &mut proxy.router) else {
            counts.malformed += 1;
            return;
        };
        let problem = if !packet.is_routable() {
            counts.unrouted += 1;
            return;
        } else if !self.addresses.contains(&packet.source()) {
            counts.foreign_source += 1;
            Problem::ForeignSource
        } else if packet.may_be_source_routed()
            || !self.scope.contains(&packet)
            || !router.permits(now, &proxy.guard, &mut proxy.network, packet.destination())
        {
            counts.prohibited += 1;
            Problem::Prohibited
        } else {
            return proxy.network.send_packet(bytes);
        };
        let error = self.errors.answer(now, &packet, problem);
        if let Some(error) = error.as_deref().and_then(Packet::parse) {
            // An error fits every MTU.
            let _ = outer.send_packet(now, self.id.stream, &error);
        }
    }

    /// Whether the client has come back on another connection, and taken its addresses there.
    pub fn is_superseded(&self, router: &Router) -> bool {
        let own = Some(router.holder(self.id));
        self.addresses
            .iter()
            .any(|&ip| router.pool.holder(ip) != own)
    }

    pub fn release(self, router: &Router) {
        for address in self.addresses {
            router.pool.release(address, router.holder(self.id));
        }
    }

    /// A tunnel keeps the first address of each version that it gets.
    fn lease(&mut self, router: &Router, wanted: IpAddr) -> Option<IpAddr> {
        let mut known = self.addresses.iter().copied();
        if let Some(address) = known.find(|ip| ip.is_ipv4() == wanted.is_ipv4()) {
            return Some(address);
        }
        if !self.scope.has_family_of(wanted) {
            return None;
        }
        let address = router
            .pool
            .lease(wanted, self.key, router.holder(self.id))?;
        log::info!("assigned {address}");
        self.addresses.push(address);
        Some(address)
    }
}
