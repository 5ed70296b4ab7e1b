//! Other builds of our programs, such as an earlier release, for a real run.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use super::process::command;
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
        match &self.proxy {
            Some(file) => Ok(Command::new(file)),
            None => command("sidekick-proxy"),
        }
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
