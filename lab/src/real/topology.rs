//! Three hosts, each link of which passes through a fourth namespace where the emulator sits.
//!
//! ```text
//! client:eth0 --[ wire ]-- lan:gateway:wan --[ wire ]-- eth0:server
//! ```

use std::path::Path;

use super::namespace::Namespace;
use crate::Error;
use crate::ip::{Family, Subnet};
use crate::scenario::Tcp;

/// The gateway's interface toward the client.
pub(super) const LAN: &str = "lan";
/// The one toward the server.
pub(super) const WAN: &str = "wan";

#[derive(Debug)]
pub(super) struct Topology {
    pub(super) client: Namespace,
    pub(super) gateway: Namespace,
    pub(super) server: Namespace,
    pub(super) wire: Namespace,
}

/// Where a host's interface meets the emulator.
#[derive(Clone, Copy, Debug)]
pub(super) enum Port {
    Client,
    Lan,
    Wan,
    Server,
}

impl Port {
    pub(super) const ALL: [Self; 4] = [Self::Client, Self::Lan, Self::Wan, Self::Server];

    /// The interface that the emulator reads and writes.
    pub(super) fn tap(self) -> String {
        format!("tap{}", self as usize)
    }
}

impl Topology {
    /// Gives each of `flows` a client address and a server address of its own.
    pub(super) fn build(family: Family, flows: usize) -> Result<Self, Error> {
        let topology = Self {
            client: Namespace::new()?,
            gateway: Namespace::new()?,
            server: Namespace::new()?,
            wire: Namespace::new()?,
        };
        topology.configure(family)?;
        for port in Port::ALL {
            topology.plug(port)?;
        }
        topology.address(family, flows)?;
        Ok(topology)
    }

    /// Puts the controller on both routes of a flow, since a machine's default may be any.
    pub(super) fn set_tcp(&self, family: Family, flow: usize, tcp: Tcp) -> Result<(), Error> {
        for (host, own, other) in [
            (&self.client, Subnet::Near, Subnet::Far),
            (&self.server, Subnet::Far, Subnet::Near),
        ] {
            let route = route(family, flow, own, other);
            host.run(&format!("ip route replace {route} congctl {}", tcp.name()))?;
        }
        Ok(())
    }

    fn configure(&self, family: Family) -> Result<(), Error> {
        if Path::new("/proc/sys/net/ipv6").exists() {
            // The emulator's own interfaces must send no IPv6 neighbour discovery.
            self.wire.set("ipv6/conf/default/disable_ipv6", "1")?;
        }
        match family {
            Family::V4 => self.gateway.set("ipv4/ip_forward", "1"),
            Family::V6 => {
                // Duplicate address detection would hold every address back for a second.
                for host in [&self.client, &self.gateway, &self.server] {
                    host.set("ipv6/conf/default/accept_dad", "0")?;
                }
                self.gateway.set("ipv6/conf/all/forwarding", "1")
            }
        }
    }

    /// Hosts keep their default offloads. Their frames are bridged to a second veth that has none,
    /// so the kernel cuts GSO frames and completes checksums there, as a network card would.
    fn plug(&self, port: Port) -> Result<(), Error> {
        let (host, interface) = match port {
            Port::Client => (&self.client, "eth0"),
            Port::Lan => (&self.gateway, LAN),
            Port::Wan => (&self.gateway, WAN),
            Port::Server => (&self.server, "eth0"),
        };
        let (wire, tap, n) = (&self.wire, port.tap(), port as usize);
        wire.connect(&format!("cable{n}"), host, interface)?;
        for line in [
            format!("ip link add name card{n} type veth peer name {tap}"),
            format!("ethtool --offload card{n} tx off"),
            format!("ip link add name bridge{n} up type bridge mcast_snooping 0"),
            format!("ip link set cable{n} master bridge{n} up"),
            format!("ip link set card{n} master bridge{n} up"),
            format!("ip link set {tap} up"),
        ] {
            wire.run(&line)?;
        }
        host.run(&format!("ip link set {interface} up"))
    }

    fn address(&self, family: Family, flows: usize) -> Result<(), Error> {
        let prefix = match family {
            Family::V4 => "24",
            Family::V6 => "64 nodad",
        };
        for (host, interface, own, other) in [
            (&self.client, LAN, Subnet::Near, Subnet::Far),
            (&self.server, WAN, Subnet::Far, Subnet::Near),
        ] {
            let gateway = own.gateway(family);
            let line = format!("ip address add {gateway}/{prefix} dev {interface}");
            self.gateway.run(&line)?;
            for flow in 0..flows {
                let address = own.host(family, flow);
                host.run(&format!("ip address add {address}/{prefix} dev eth0"))?;
                host.run(&format!("ip route add {}", route(family, flow, own, other)))?;
            }
        }
        Ok(())
    }
}

/// The route from a flow's host on `own` to its peer, as `ip route` takes it.
fn route(family: Family, flow: usize, own: Subnet, other: Subnet) -> String {
    let (address, peer) = (own.host(family, flow), other.host(family, flow));
    format!("{peer} via {} src {address}", own.gateway(family))
}
