//! Runs of the real binaries, on real sockets, in network namespaces.
//!
//! Each run is a child process that is the first of a new PID namespace and keeps its files on a
//! private tmpfs. It ends when its parent does, and the kernel then removes every process,
//! interface and file of the run.

mod call;
mod clients;
mod emulator;
mod media;
mod namespace;
mod packet;
mod process;
mod programs;
mod proxy;
mod servers;
mod topology;
mod transfer;
mod trial;
mod tunnel;

use std::io::Write;
use std::process::Stdio;

use serde::{Deserialize, Serialize};

pub use self::programs::Binaries;
pub use self::trial::serve_trial;
use crate::Error;
use crate::batch::run_all;
use crate::link::Direction;
use crate::outcome::{Run, Trials};
use crate::scenario::{Client, Controller, Program, Scenario, Tcp, TunnelProgram};
use crate::variant::Variant;
use sidekick_units::Bytes;

/// The subcommand under which `sidekick-lab` calls [`serve_trial`].
pub const TRIAL_COMMAND: &str = "trial";
/// The files of a run are held in memory.
const MAX_FILES_SIZE: Bytes = Bytes(2_000_000_000);

/// Starts real runs. Making one checks that this machine allows them.
#[derive(Clone, Copy, Debug)]
pub struct Testbed {
    privilege: Privilege,
    jobs: usize,
}

/// Where the right to make namespaces comes from.
#[derive(Clone, Copy, Debug)]
enum Privilege {
    UserNamespace,
    Own,
}

/// What a child is asked to do. Its answer is a `Result<Option<Run>, Error>`.
#[derive(Debug, Serialize, Deserialize)]
enum Request {
    /// Only build the network.
    Probe,
    /// The scenario travels as the text of a file.
    Run { scenario: String, setup: Setup },
}

/// What a run needs beside its scenario.
#[derive(Debug, Serialize, Deserialize)]
struct Setup {
    seed: u64,
    /// The kernel's controller, if the measured flow is TCP.
    tcp: Option<Tcp>,
    binaries: Binaries,
}

impl Testbed {
    /// Builds a trial network, with no root where user namespaces are allowed.
    pub fn new() -> Result<Self, Error> {
        let probe = |privilege| {
            let testbed = Self { privilege, jobs: 1 };
            testbed.request(&Request::Probe).map(|_| testbed)
        };
        probe(Privilege::UserNamespace).or_else(|cause| {
            probe(Privilege::Own).map_err(|_| Error::NoNamespaces(cause.to_string()))
        })
    }

    /// Lets this many runs go at once. They share the CPU, so the default is one.
    pub fn with_jobs(self, jobs: usize) -> Self {
        Self { jobs, ..self }
    }

    /// Runs each variant with each seed.
    pub fn run(
        &self,
        scenario: &Scenario,
        variants: &[Variant],
        seeds: impl IntoIterator<Item = u64>,
    ) -> Result<Vec<Trials>, Error> {
        self.run_with(&Binaries::default(), scenario, variants, seeds)
    }

    /// As [`run`](Self::run), with other builds of the client or the proxy.
    pub fn run_with(
        &self,
        binaries: &Binaries,
        scenario: &Scenario,
        variants: &[Variant],
        seeds: impl IntoIterator<Item = u64>,
    ) -> Result<Vec<Trials>, Error> {
        let binaries = binaries.resolve()?;
        if binaries.client.is_some() && scenario.media.is_some() {
            let refusal = "only a transfer can have another client; leave out --client";
            return Err(Error::Scenario(refusal.into()));
        }
        scenario.check()?;
        check(scenario, variants).map_err(Error::Scenario)?;
        run_all(variants, seeds, self.jobs, |variant, seed| {
            let scenario = toml::to_string(&variant.apply(scenario));
            let scenario = scenario.map_err(Error::during("write the scenario"))?;
            let setup = Setup {
                seed,
                tcp: variant.tcp(),
                binaries: binaries.clone(),
            };
            let run = self.request(&Request::Run { scenario, setup })?;
            run.ok_or_else(|| Error::Run("a run gave no result".into()))
        })
    }

    fn request(&self, request: &Request) -> Result<Option<Run>, Error> {
        let mut command = programs::command("unshare")?;
        if let Privilege::UserNamespace = self.privilege {
            command.args(["--user", "--map-root-user"]);
        }
        let mut child = command
            .args(["--net", "--mount-proc", "--pid", "--fork", "--kill-child"])
            .arg(programs::find("sidekick-lab")?)
            .arg(TRIAL_COMMAND)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(Error::during("start unshare"))?;

        // The child exits when this pipe closes, so it stays open until the answer is in.
        let mut stdin = child.stdin.take().expect("standard input is piped");
        let request = serde_json::to_string(request).expect("a request is plain data");
        // If the child is already gone, what it printed says why.
        let _ = writeln!(stdin, "{request}");
        let output = child.wait_with_output();
        let output = output.map_err(Error::during("wait for a run"))?;
        let Ok(answer) = serde_json::from_slice(&output.stdout) else {
            return Err(programs::failure(
                "the sandbox",
                output.status,
                &output.stderr,
            ));
        };
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        answer
    }
}

fn check(scenario: &Scenario, variants: &[Variant]) -> Result<(), String> {
    let (program, direction) = (scenario.server.program, scenario.work.direction);
    for variant in variants {
        match variant {
            Variant::Split | Variant::Echo(_) => {
                return Err(format!("{variant} is only simulated; leave out --real"));
            }
            Variant::StockCubic | Variant::StockBbr
                if program != Program::Sidekick && direction == Direction::Down =>
            {
                return Err(format!(
                    "{variant} needs our own server; leave it out, or set server.program=sidekick"
                ));
            }
            _ => {}
        }
    }
    let flows = scenario.flows();
    if direction == Direction::Up && flows.iter().any(|f| f.server.program == Program::Ngtcp2) {
        return Err("ngtcp2's server discards uploads; set server.program, or the rival's program, to caddy".into());
    }
    let (client, usual) = (scenario.client, Client::default());
    if (client.withhold, client.eack) != (usual.withhold, usual.eack) {
        return Err("client.withhold and client.eack are only simulated; leave out --real".into());
    }
    if flows.iter().any(|f| f.client.cc == Controller::Strict) {
        return Err(
            "a strict client is only simulated; leave out --real, or choose another cc".into(),
        );
    }
    if let Some(tunnel) = &scenario.tunnel {
        tunnel.check_runner(true)?;
        let is_quic = variants.iter().any(|variant| variant.tcp().is_none());
        let refusal = match tunnel.program {
            Some(_) if scenario.rivals.values().any(|rival| rival.assisted) => {
                Some("tunnel.program carries one flow; make no rival assisted")
            }
            Some(TunnelProgram::Kcptun) if is_quic => {
                Some("kcptun carries only TCP; choose the variant tcp-cubic or tcp-bbr")
            }
            Some(_) if is_quic && direction == Direction::Up => {
                Some("ngtcp2's client only downloads; choose the variant tcp-cubic or tcp-bbr")
            }
            _ => None,
        };
        refusal.map_or(Ok(()), Err)?;
    }
    if flows.iter().any(|flow| !flow.detour.is_zero()) {
        return Err("a rival's detour is only simulated; leave out --real".into());
    }
    if let Some(stream) = &scenario.media {
        stream.check(scenario, variants)?;
        return media::check(scenario, stream);
    }
    let copies = 2 + scenario.rivals.len() as u64;
    if body_size(scenario).0.saturating_mul(copies) > MAX_FILES_SIZE.0 {
        return Err(format!(
            "a real run holds at most {MAX_FILES_SIZE} of files, both ends counted; lower work.size"
        ));
    }
    Ok(())
}

/// Work without a size gets a file too large to finish.
fn body_size(scenario: &Scenario) -> Bytes {
    let endless = || scenario.bottleneck().bytes_in(scenario.work.time_limit);
    scenario.work.size.unwrap_or_else(endless)
}
