//! The tunnel of one flow in a real run.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use sidekick::tunnel::Mode;

use super::call::{Call, CallStats};
use super::process::Process;
use super::programs::command;
use super::servers;
use super::topology::Topology;
use crate::Error;
use crate::ip::{Family, Subnet};
use crate::scenario::{TOKEN, Tcp, Tunnel, TunnelProgram};

const TOKEN_FILE: &str = "token";
/// Each flow has a tunnel server on a port of its own, and a forwarder on the same one.
const FIRST_PORT: u16 = 5433;
/// How long a call runs with no tunnel and no transfer, to measure the idle link.
const IDLE_CALL: Duration = Duration::from_secs(4);
const DEVICE: &str = "tunnel0";
const STATS_FILE: &str = "tunnel-up.json";

pub(super) struct TunnelServer {
    pub(super) processes: Vec<Process>,
    /// The flags with which `fetch` goes through it.
    pub(super) flags: Vec<String>,
    /// Where an unmodified client connects to.
    pub(super) entrance: SocketAddr,
    program: Option<TunnelProgram>,
    /// With the figures of the idle link.
    call: Option<(Call, CallStats)>,
}

/// The flow that a tunnel is for.
#[derive(Clone, Copy)]
pub(super) struct Carried<'a> {
    pub(super) topology: &'a Topology,
    pub(super) family: Family,
    pub(super) flow: usize,
    pub(super) target: SocketAddr,
    pub(super) tcp: Option<Tcp>,
}

impl TunnelServer {
    pub(super) fn start(plan: Tunnel, carried: Carried) -> Result<Self, Error> {
        fs::write(TOKEN_FILE, TOKEN).map_err(Error::during("write the token"))?;
        let Carried {
            topology,
            family,
            flow,
            target,
            ..
        } = carried;
        let address = SocketAddr::new(Subnet::Near.gateway(family), FIRST_PORT + flow as u16);
        let mut tunnel = Self {
            processes: Vec::new(),
            flags: flags(plan, address),
            entrance: SocketAddr::new(Ipv4Addr::LOCALHOST.into(), address.port()),
            program: plan.program,
            call: None,
        };
        let idle = plan.call.then(|| {
            let call = Call::start(topology, target.ip())?;
            thread::sleep(IDLE_CALL);
            call.finish()
        });
        match plan.program {
            Some(TunnelProgram::Kcptun) => tunnel.start_kcptun(address, carried)?,
            Some(TunnelProgram::Up) => tunnel.start_up(address, carried)?,
            None => tunnel.start_udp(plan, address, carried)?,
        }
        if let Some(idle) = idle {
            tunnel.call = Some((Call::start(topology, target.ip())?, idle?));
        }
        Ok(tunnel)
    }

    /// Ends `tunnel up`, and returns its counters and the call's figures.
    pub(super) fn finish(&mut self) -> Result<Option<Value>, Error> {
        if self.program != Some(TunnelProgram::Up) {
            return Ok(None);
        }
        let mut figures = json!({});
        if let Some((call, idle)) = self.call.take() {
            figures = json!({ "call": call.finish()?, "idle_call": idle });
        }
        if let Some(mut up) = self.processes.pop() {
            up.terminate();
        }
        let stats = serde_json::from_slice::<Value>(&fs::read(STATS_FILE).unwrap_or_default());
        figures["client"] = stats.unwrap_or_default()["tunnel"].take();
        Ok(Some(figures))
    }

    fn start_udp(
        &mut self,
        plan: Tunnel,
        address: SocketAddr,
        carried: Carried,
    ) -> Result<(), Error> {
        self.serve(serve(address)?, address, carried)?;
        if plan.forward {
            let mut forward = command("sidekick")?;
            forward
                .args(["tunnel", "forward", "-k"])
                .args(&self.flags)
                .args([
                    format!("--listen={}", self.entrance),
                    format!("--target={}", carried.target),
                    format!("--in-order={}", plan.in_order),
                ]);
            let name = format!("forward-{}", carried.flow);
            self.processes.push(servers::listen(
                &name,
                forward,
                self.entrance,
                &carried.topology.client,
            )?);
        }
        Ok(())
    }

    fn start_up(&mut self, address: SocketAddr, carried: Carried) -> Result<(), Error> {
        let Carried {
            topology,
            family,
            target,
            tcp,
            ..
        } = carried;
        let pool = match family {
            Family::V4 => "203.0.113.0/24",
            Family::V6 => "2001:db8:3::/64",
        };
        let mut serve = serve(address)?;
        serve.arg(format!("--pool={pool}"));
        self.serve(serve, address, carried)?;
        let controller = tcp.map_or(String::new(), |tcp| format!("congctl {}", tcp.name()));
        let (gateway, host) = (Subnet::Far.gateway(family), target.ip());
        topology
            .server
            .run(&format!("ip route add {pool} via {gateway} {controller}"))?;

        let mut up = command("sidekick")?;
        up.args([
            "tunnel", "up", "-k", "--device", DEVICE, "--stats", STATS_FILE,
        ]);
        up.args(&self.flags).arg(format!("--route={host}"));
        let mut up = Process::start("up", up, &topology.client)?;
        // It fails until the device has its route.
        let route = format!("ip route del {host} dev {DEVICE}");
        up.wait_until(|_| Ok(topology.client.run(&route).is_ok()))?;
        topology.client.run(&format!(
            "ip route replace {host} dev {DEVICE} {controller}"
        ))?;
        self.processes.push(up);
        self.entrance = target;
        Ok(())
    }

    /// It ends TCP at both of its ends, and is left at its defaults.
    fn start_kcptun(&mut self, address: SocketAddr, carried: Carried) -> Result<(), Error> {
        let Carried {
            topology,
            family,
            target,
            tcp,
            ..
        } = carried;
        if let Some(tcp) = tcp {
            let gateway = Subnet::Far.gateway(family);
            topology.server.run(&format!(
                "ip route add {gateway} dev eth0 congctl {}",
                tcp.name()
            ))?;
        }
        let mut server = command("kcptun-server")?;
        server.args(["-l", &address.to_string(), "-t", &target.to_string()]);
        self.serve(server, address, carried)?;
        let mut client = command("kcptun-client")?;
        client.args(["-l", &self.entrance.to_string(), "-r", &address.to_string()]);
        let mut client = Process::start("kcptun", client, &topology.client)?;
        client.wait_until(|_| servers::is_bound("tcp", self.entrance, &topology.client))?;
        self.processes.push(client);
        Ok(())
    }

    fn serve(
        &mut self,
        server: Command,
        address: SocketAddr,
        carried: Carried,
    ) -> Result<(), Error> {
        let name = format!("tunnel-{}", carried.flow);
        self.processes.push(servers::listen(
            &name,
            server,
            address,
            &carried.topology.gateway,
        )?);
        Ok(())
    }
}

fn serve(address: SocketAddr) -> Result<Command, Error> {
    let mut serve = command("sidekick")?;
    serve.args(["tunnel", "serve", "--token-file", TOKEN_FILE]);
    serve.arg(format!("--listen={address}"));
    Ok(serve)
}

fn flags(plan: Tunnel, server: SocketAddr) -> Vec<String> {
    let mut flags = vec![
        format!("--tunnel=https://{server}"),
        format!("--tunnel-mode={}", plan.mode),
        format!("--token-file={TOKEN_FILE}"),
    ];
    flags.extend((plan.mode == Mode::Stream).then(|| format!("--tunnel-streams={}", plan.streams)));
    flags.extend((!plan.coded).then(|| "--tunnel-no-coding".into()));
    flags
}
