//! One flow of a real run: its server, its client, and the check of what arrived.

use std::fs::{self, File};
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::process::Process;
use super::servers::{self, BODY};
use super::topology::Topology;
use super::tunnel::{Carried, TunnelServer};
use super::{Binaries, body_size, clients};
use crate::Error;
use crate::ip::Subnet;
use crate::link::Direction;
use crate::outcome::{Ending, Flow};
use crate::pattern::Checker;
use crate::scenario::{FlowPlan, Scenario};

/// Each flow's server has a port of its own, by which its socket is seen to be ready.
const FIRST_PORT: u16 = 4433;

pub(super) struct Transfer<'a> {
    scenario: &'a Scenario,
    topology: &'a Topology,
    binaries: &'a Binaries,
    index: usize,
    plan: FlowPlan,
    address: SocketAddr,
    /// An empty folder, until the body arrives in it.
    inbox: PathBuf,
    server: Process,
    tunnel_server: Option<TunnelServer>,
    /// The client while it runs, and when it started.
    client: Option<(Process, Duration)>,
    /// Set when the transfer has ended.
    pub(super) result: Option<Flow>,
}

/// What the lab reads of `sidekick fetch --stats`.
#[derive(Deserialize)]
struct StatsFile {
    connection: ClientStats,
    tunnel: Option<Value>,
}

#[derive(Deserialize)]
struct ClientStats {
    elapsed_seconds: f64,
    assist: Option<Value>,
    ecn: Option<Value>,
}

impl<'a> Transfer<'a> {
    /// Starts the flow's server.
    pub(super) fn prepare(
        scenario: &'a Scenario,
        topology: &'a Topology,
        binaries: &'a Binaries,
        index: usize,
        plan: FlowPlan,
    ) -> Result<Self, Error> {
        let ip = Subnet::Far.host(scenario.family, index);
        let address = SocketAddr::new(ip, FIRST_PORT + index as u16);
        let inbox = PathBuf::from(format!("inbox-{index}"));
        fs::create_dir(&inbox).map_err(Error::during("make a folder"))?;
        let root = match scenario.work.direction {
            Direction::Up => inbox.as_path(),
            Direction::Down => Path::new("."),
        };
        let name = format!("server-{index}");
        if let Some(tcp) = plan.tcp {
            topology.set_tcp(scenario.family, index, tcp)?;
        }
        let server = servers::start(&name, &plan, address, root, &topology.server)?;
        let carried = Carried {
            topology,
            family: scenario.family,
            flow: index,
            target: address,
            tcp: plan.tcp,
        };
        let start = |tunnel| TunnelServer::start(tunnel, carried);
        Ok(Self {
            tunnel_server: plan.tunnel.map(start).transpose()?,
            scenario,
            topology,
            binaries,
            index,
            plan,
            address,
            inbox,
            server,
            client: None,
            result: None,
        })
    }

    /// Starts or ends the transfer when its time has come. `now` counts from the start of the run.
    pub(super) fn advance(&mut self, now: Duration) -> Result<(), Error> {
        self.server.expect_running()?;
        if let Some(tunnel) = &mut self.tunnel_server {
            tunnel
                .processes
                .iter_mut()
                .try_for_each(Process::expect_running)?;
        }
        if let Some((mut client, since)) = self.client.take() {
            match client.exit_status()? {
                Some(status) if status.success() => {
                    self.result = Some(self.completed(now - since)?)
                }
                Some(status) => return Err(client.failure(status)),
                None if now >= self.scenario.work.time_limit => {
                    self.result = Some(self.stop(&mut client, now - since)?)
                }
                None => self.client = Some((client, since)),
            }
            if let (Some(flow), Some(tunnel)) = (&mut self.result, &mut self.tunnel_server) {
                flow.tunnel = tunnel.finish()?.or(flow.tunnel.take());
            }
        } else if self.result.is_none() && now >= self.plan.start {
            let name = format!("client-{}", self.index);
            let client = Process::start(&name, self.fetch()?, &self.topology.client)?;
            self.client = Some((client, now));
        }
        Ok(())
    }

    fn fetch(&self) -> Result<Command, Error> {
        let (direction, tunnel) = (self.scenario.work.direction, self.tunnel_server.as_ref());
        let address = tunnel.map_or(self.address, |tunnel| tunnel.entrance);
        if self.plan.tcp.is_some() {
            let has_program = self
                .plan
                .tunnel
                .is_some_and(|tunnel| tunnel.program.is_some());
            let address = if has_program { address } else { self.address };
            return clients::curl(direction, address, &self.inbox);
        }
        if self.is_unmodified() {
            return clients::ngtcp2(address, self.address, &self.inbox);
        }
        let mut command = self.binaries.client(self.index)?;
        command
            .args([
                "fetch",
                "-sSfk",
                "--http3-only",
                "--stats",
                &self.stats_file(),
            ])
            .args(servers::transport_flags(self.plan.client.transport()));
        command.args(tunnel.iter().flat_map(|tunnel| &tunnel.flags));
        match direction {
            Direction::Up => command.args(["-T", BODY]),
            Direction::Down => command.arg("-o").arg(self.inbox.join(BODY)),
        };
        command.arg(format!("https://{}/{BODY}", self.address));
        Ok(command)
    }

    fn is_unmodified(&self) -> bool {
        self.scenario
            .tunnel
            .is_some_and(|tunnel| tunnel.forward || tunnel.program.is_some())
    }

    /// `lifetime` is that of the client's process, which stands in if it keeps no time itself.
    fn completed(&self, lifetime: Duration) -> Result<Flow, Error> {
        let file = File::open(self.inbox.join(BODY));
        let arrived = check(file.map_err(Error::during("open the body that arrived"))?)?;
        let size = body_size(self.scenario).0;
        if arrived != size {
            return Err(Error::Corrupt(arrived.min(size)));
        }
        if self.is_unmodified() || self.plan.tcp.is_some() {
            return Ok(Flow::new(Ending::Complete, arrived, lifetime));
        }
        let StatsFile { connection, tunnel } = self.client_stats()?;
        let time = Duration::try_from_secs_f64(connection.elapsed_seconds);
        let time = time.map_err(Error::during("read the client's time"))?;
        let mut flow = Flow::new(Ending::Complete, arrived, time);
        flow.assist = connection.assist;
        flow.ecn = connection.ecn.map(|client| json!({ "client": client }));
        flow.tunnel = tunnel.map(|client| json!({ "client": client }));
        Ok(flow)
    }

    /// Checks as much of the body as has been written. Our programs name a file only once it is
    /// whole.
    fn stop(&self, client: &mut Process, elapsed: Duration) -> Result<Flow, Error> {
        let partial = client
            .open_file_in(&self.inbox)
            .or_else(|| self.server.open_file_in(&self.inbox))
            .or_else(|| File::open(self.inbox.join(BODY)).ok());
        let arrived = partial.map(check).transpose()?.unwrap_or(0);
        client.terminate();
        let mut flow = Flow::new(Ending::TimeLimit, arrived, elapsed);
        flow.assist = self.client_stats().ok().and_then(|s| s.connection.assist);
        Ok(flow)
    }

    fn client_stats(&self) -> Result<StatsFile, Error> {
        let action = "read the client's statistics";
        let text = fs::read(self.stats_file()).map_err(Error::during(action))?;
        serde_json::from_slice(&text).map_err(Error::during(action))
    }

    fn stats_file(&self) -> String {
        format!("client-{}.json", self.index)
    }
}

/// Checks a file up to its present length, and returns that.
fn check(file: File) -> Result<u64, Error> {
    let action = "read the body that arrived";
    let mut file = (&file).take(file.metadata().map_err(Error::during(action))?.len());
    let mut checker = Checker::default();
    let mut buffer = [0; 1 << 16];
    loop {
        match file.read(&mut buffer).map_err(Error::during(action))? {
            0 => return Ok(checker.checked()),
            length => checker.check(&buffer[..length])?,
        }
    }
}
