//! Finding the programs of a real run.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use serde::{Deserialize, Serialize};

use crate::Error;

/// Files to run in place of the programs beside the lab. A scenario cannot name these, so running
/// somebody's scenario file runs no program of theirs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Binaries {
    /// The `sidekick` that is the measured flow's client in a transfer.
    pub client: Option<PathBuf>,
    /// The `sidekick-proxy`.
    pub proxy: Option<PathBuf>,
}

impl Binaries {
    /// The same files by absolute paths, since a run has a working folder of its own.
    pub(super) fn resolve(&self) -> Result<Self, Error> {
        Ok(Self {
            client: self.client.as_deref().map(resolve).transpose()?,
            proxy: self.proxy.as_deref().map(resolve).transpose()?,
        })
    }

    /// Rivals keep the usual client.
    pub(super) fn client(&self, flow: usize) -> Result<Command, Error> {
        match (&self.client, flow) {
            (Some(file), 0) => Ok(Command::new(file)),
            _ => command("sidekick"),
        }
    }

    pub(super) fn proxy(&self) -> Result<Command, Error> {
        let other = self.proxy.as_ref().map(Command::new);
        other.map_or_else(|| command("sidekick-proxy"), Ok)
    }
}

fn resolve(file: &Path) -> Result<PathBuf, Error> {
    match file.canonicalize() {
        Ok(found) if found.is_file() => Ok(found),
        _ => Err(Error::Run(format!(
            "cannot find a program at {}; check the path",
            file.display()
        ))),
    }
}

pub(super) fn command(program: &str) -> Result<Command, Error> {
    find(program).map(Command::new)
}

/// Looks beside this executable, then where `scripts/peers` unpacks, then on `PATH`.
pub(super) fn find(program: &str) -> Result<PathBuf, Error> {
    let own = env::current_exe().unwrap_or_default();
    // Cargo keeps tests and benchmarks one folder below the binaries.
    let beside = own.ancestors().skip(1).find(|dir| !dir.ends_with("deps"));
    let peers = beside.and_then(Path::parent).map(|up| up.join("peers/bin"));
    let path = env::var_os("PATH").unwrap_or_default();
    beside
        .map(Path::to_owned)
        .into_iter()
        .chain(peers)
        .chain(env::split_paths(&path))
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|folder| folder.join(program))
        .find(|file| file.is_file())
        .ok_or_else(|| {
            let fix = match program {
                "ip" => "install iproute2",
                "ethtool" => "install ethtool",
                "curl" => "install curl",
                "kcptun-client" | "kcptun-server" => "install kcptun",
                "unshare" => "install util-linux",
                "caddy" | "gtlsclient" | "gtlsserver" => "run scripts/peers, or put it on PATH",
                _ => "build the whole workspace, or put it on PATH",
            };
            Error::Run(format!("cannot find {program}; {fix}"))
        })
}

/// Quotes the last thing that a program said.
pub(super) fn failure(name: &str, status: ExitStatus, messages: &[u8]) -> Error {
    let messages = String::from_utf8_lossy(messages);
    Error::Run(match messages.trim().lines().last() {
        Some(last) => format!("{name} failed: {last}"),
        None => format!("{name} failed ({status})"),
    })
}
