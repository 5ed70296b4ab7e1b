//! A run's measurements: the `--stats` file and qlogs.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use sidekick::Qlog;

use crate::failure::{Exit, Failure};

/// Rises when a field goes or changes its meaning. New fields leave it alone.
const STATS_VERSION: u32 = 1;

/// Opened before the work starts, so that a bad path does not cost a whole run.
pub struct StatsFile(Option<(PathBuf, File)>);

impl StatsFile {
    pub fn create(path: Option<&Path>) -> Result<Self, Failure> {
        let create = |path: &Path| match File::create(path) {
            Ok(file) => Ok((path.to_owned(), file)),
            Err(error) => Err(cannot_write(path, &error)),
        };
        path.map(create).transpose().map(Self)
    }

    pub fn write(self, report: impl Serialize) -> Result<(), Failure> {
        #[derive(Serialize)]
        struct Versioned<T> {
            version: u32,
            #[serde(flatten)]
            report: T,
        }
        let Some((path, mut file)) = self.0 else {
            return Ok(());
        };
        let version = STATS_VERSION;
        let json = serde_json::to_string_pretty(&Versioned { version, report });
        let written = json.map(|json| writeln!(file, "{json}"));
        written
            .map_err(io::Error::from)?
            .map_err(|error| cannot_write(&path, &error))
    }
}

/// The folder that `QLOGDIR` names, if it is set.
pub struct QlogFolder(Option<PathBuf>);

impl QlogFolder {
    pub fn from_env() -> Result<Self, Failure> {
        let folder = std::env::var_os("QLOGDIR").filter(|folder| !folder.is_empty());
        if let Some(folder) = &folder {
            fs::create_dir_all(folder).map_err(|error| {
                let cause = format!("cannot make the folder {folder:?}: {error}");
                Exit::Write.with(cause, "change or unset QLOGDIR")
            })?;
        }
        Ok(Self(folder.map(PathBuf::from)))
    }

    /// A log that cannot be opened is no reason to fail a connection.
    pub fn open(&self, role: &str, id: &str) -> Option<Qlog> {
        let path = self.0.as_ref()?.join(format!("{role}-{id}.sqlog"));
        let file =
            File::create(&path).inspect_err(|error| log::warn!("cannot write {path:?}: {error}"));
        Some(Box::new(BufWriter::new(file.ok()?)))
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    let cause = format!("cannot write {path:?}: {error}");
    Exit::Write.with(cause, "give --stats a file in a writable folder")
}
