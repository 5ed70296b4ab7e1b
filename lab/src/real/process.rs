//! Finding, starting and watching the programs of a real run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::namespace::Namespace;
use super::programs::failure;
use crate::Error;

/// Caddy takes a few seconds to start on a busy machine.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(20);
/// Ample for writing one small file.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// How often processes are looked at; small against the length of any run.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A program in a namespace. Dropping it kills it.
#[derive(Debug)]
pub(super) struct Process {
    name: String,
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Its messages go to a file in the working folder, and to standard error at its end when
    /// `RUST_LOG` is set.
    pub(super) fn start(name: &str, mut command: Command, at: &Namespace) -> Result<Self, Error> {
        let log = PathBuf::from(format!("{name}.log"));
        let file = File::create(&log).map_err(Error::during("make a log file"))?;
        command.stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(file);
        let child = at.enter(|| {
            command
                .spawn()
                .map_err(Error::during(format!("start {name}")))
        })?;
        Ok(Self {
            name: name.to_owned(),
            child,
            log,
        })
    }

    pub(super) fn wait_until(
        &mut self,
        is_ready: impl Fn(&Self) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let deadline = Instant::now() + STARTUP_TIMEOUT;
        while !is_ready(self)? {
            self.expect_running()?;
            if Instant::now() > deadline {
                return Err(Error::Run(format!(
                    "{} did not start within {STARTUP_TIMEOUT:?}; set RUST_LOG=debug to see why",
                    self.name
                )));
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    pub(super) fn exit_status(&mut self) -> Result<Option<ExitStatus>, Error> {
        let status = self.child.try_wait();
        status.map_err(Error::during(format!("watch {}", self.name)))
    }

    pub(super) fn expect_running(&mut self) -> Result<(), Error> {
        let exited = self.exit_status()?;
        exited.map_or(Ok(()), |status| Err(self.failure(status)))
    }

    pub(super) fn failure(&self, status: ExitStatus) -> Error {
        failure(&self.name, status, self.messages().as_bytes())
    }

    pub(super) fn messages(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// A file in `folder` that the program has open, even one that has no name yet.
    pub(super) fn open_file_in(&self, folder: &Path) -> Option<File> {
        let folder = folder.canonicalize().ok()?;
        let handles = fs::read_dir(format!("/proc/{}/fd", self.child.id())).ok()?;
        let is_inside = |handle: &PathBuf| {
            fs::read_link(handle).is_ok_and(|target| target.parent() == Some(&folder))
        };
        let mut handles = handles.flatten().map(|handle| handle.path());
        File::open(handles.find(is_inside)?).ok()
    }

    /// Asks the program to end, so that it writes its statistics, and gives it a moment to do so.
    pub(super) fn terminate(&mut self) {
        let deadline = Instant::now() + SHUTDOWN_TIMEOUT;
        let mut signal = Some(Signal::SIGTERM);
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            // It fails only if the program has just gone.
            let _ = kill(Pid::from_raw(self.child.id() as i32), signal.take());
            thread::sleep(POLL_INTERVAL);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if env::var_os("RUST_LOG").is_some() {
            for line in self.messages().lines() {
                eprintln!("{}: {line}", self.name);
            }
        }
    }
}
