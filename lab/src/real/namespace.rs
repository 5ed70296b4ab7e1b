//! A network namespace that lives as long as a handle to it.

use std::fs::{self, File};
use std::process::Command;
use std::thread;

use nix::sched::{CloneFlags, setns, unshare};

use super::programs::{command, failure};
use crate::Error;

#[derive(Debug)]
pub(super) struct Namespace(File);

impl Namespace {
    pub(super) fn new() -> Result<Self, Error> {
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).map_err(Error::during("make a network namespace"))?;
            let file = File::open("/proc/thread-self/ns/net");
            file.map(Self).map_err(Error::during("open a namespace"))
        })?;
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// Sockets, threads and processes that `work` makes stay in the namespace.
    pub(super) fn enter<T: Send>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).map_err(Error::during("enter a namespace"))?;
            work()
        })
    }

    /// Runs a command line of plain words to its end.
    pub(super) fn run(&self, line: &str) -> Result<(), Error> {
        self.finish(line, parse(line)?)
    }

    /// Makes a veth pair with one end here and the other in `peer`.
    pub(super) fn connect(&self, name: &str, peer: &Self, peer_name: &str) -> Result<(), Error> {
        // The peer has no name that `ip` could look up, so it is handed over as standard input.
        let line =
            format!("ip link add name {name} type veth peer name {peer_name} netns /dev/stdin");
        let handle = peer.0.try_clone();
        let mut command = parse(&line)?;
        command.stdin(handle.map_err(Error::during("share a namespace"))?);
        self.finish(&line, command)
    }

    /// Writes a setting under `/proc/sys/net`.
    pub(super) fn set(&self, setting: &str, value: &str) -> Result<(), Error> {
        let path = format!("/proc/sys/net/{setting}");
        self.enter(|| fs::write(&path, value).map_err(Error::during(format!("write {path}"))))
    }

    /// Reads one of the kernel's tables of sockets, such as `udp`.
    pub(super) fn sockets(&self, table: &str) -> Result<Vec<String>, Error> {
        let path = format!("/proc/thread-self/net/{table}");
        let read = || fs::read_to_string(&path).map_err(Error::during(format!("read {path}")));
        let text = self.enter(read)?;
        Ok(text.lines().skip(1).map(str::to_owned).collect())
    }

    fn finish(&self, line: &str, mut command: Command) -> Result<(), Error> {
        let name = format!("`{line}`");
        let run = || {
            command
                .output()
                .map_err(Error::during(format!("run {name}")))
        };
        let output = self.enter(run)?;
        if output.status.success() {
            return Ok(());
        }
        Err(failure(&name, output.status, &output.stderr))
    }
}

fn parse(line: &str) -> Result<Command, Error> {
    let mut words = line.split_whitespace();
    let mut command = command(words.next().unwrap_or_default())?;
    command.args(words);
    Ok(command)
}

/// A namespace belongs to a thread, so a short-lived one leaves the caller where it was.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let joined = thread::scope(|scope| scope.spawn(work).join());
    joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
