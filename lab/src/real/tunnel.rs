//! The tunnel of one flow in a real run.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};

use sidekick::tunnel::Mode;

use super::process::Process;
use super::programs::command;
use super::servers;
use super::topology::Topology;
use crate::Error;
use crate::ip::{Family, Subnet};
use crate::scenario::{TOKEN, Tunnel};

const TOKEN_FILE: &str = "token";
/// Each flow has a tunnel server on a port of its own, and a forwarder on the same one.
const FIRST_PORT: u16 = 5433;

pub(super) struct TunnelServer {
    pub(super) processes: Vec<Process>,
    /// The flags with which `fetch` goes through it.
    pub(super) flags: Vec<String>,
    /// Where a forwarder listens.
    pub(super) entrance: SocketAddr,
}

impl TunnelServer {
    pub(super) fn start(
        plan: Tunnel,
        family: Family,
        flow: usize,
        target: SocketAddr,
        topology: &Topology,
    ) -> Result<Self, Error> {
        fs::write(TOKEN_FILE, TOKEN).map_err(Error::during("write the token"))?;
        let address = SocketAddr::new(Subnet::Near.gateway(family), FIRST_PORT + flow as u16);
        let entrance = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), address.port());
        let mut flags = vec![
            format!("--tunnel=https://{address}"),
            format!("--tunnel-mode={}", plan.mode),
            format!("--token-file={TOKEN_FILE}"),
        ];
        flags.extend(
            (plan.mode == Mode::Stream).then(|| format!("--tunnel-streams={}", plan.streams)),
        );

        let mut serve = command("sidekick")?;
        serve
            .args(["tunnel", "serve", "--token-file", TOKEN_FILE])
            .arg(format!("--listen={address}"));
        let name = format!("tunnel-{flow}");
        let mut processes = vec![servers::listen(&name, serve, address, &topology.gateway)?];
        if plan.forward {
            let mut forward = command("sidekick")?;
            forward
                .args(["tunnel", "forward", "-k"])
                .args(&flags)
                .args([
                    format!("--listen={entrance}"),
                    format!("--target={target}"),
                    format!("--in-order={}", plan.in_order),
                ]);
            let name = format!("forward-{flow}");
            processes.push(servers::listen(&name, forward, entrance, &topology.client)?);
        }
        Ok(Self {
            processes,
            flags,
            entrance,
        })
    }
}
