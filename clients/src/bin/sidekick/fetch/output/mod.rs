//! Where the response's body goes: a file, a device or a pipe.

mod file;
mod pipe;
mod stream;
mod version;

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use sidekick::driver::Waker;
use sidekick::{Sink, Url};

pub use self::file::FileOutput;
pub use self::stream::{Stream, Turn};
pub use self::version::Version;
use crate::blocking::Blocking;
use crate::failure::{Exit, Failure};

/// These stand for a file that the shell has opened and may go on writing to.
const ALIASES: [&str; 4] = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];

pub enum Output {
    File(FileOutput),
    Stream(Stream),
    Null,
}

/// What a path is, once it has been opened.
enum Opened {
    /// A regular file, or none yet.
    Regular,
    Other(File),
}

impl Output {
    /// `None` is standard output. A stream is written in its `turn`.
    pub fn open(path: Option<&Path>, turn: Turn, waker: Arc<Waker>) -> io::Result<Self> {
        let file = match path {
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
            Some(path) if is_null(path) => return Ok(Self::Null),
            Some(path) => match open(path)? {
                Opened::Regular => return FileOutput::create(path).map(Self::File),
                Opened::Other(file) => file,
            },
        };
        Stream::new(file, turn, waker).map(Self::Stream)
    }

    /// As [`FileOutput::reopen`], for a path of any kind.
    pub fn reopen(path: &Path, url: &Url) -> io::Result<Option<(Self, u64, Option<Version>)>> {
        if is_stream(path) {
            return Ok(None);
        }
        let found = FileOutput::reopen(path, url)?;
        Ok(found.map(|(file, len, version)| (Self::File(file), len, version)))
    }

    pub fn room(&mut self) -> usize {
        match self {
            Self::Stream(stream) => stream.room(),
            _ => usize::MAX,
        }
    }

    pub fn write(&mut self, data: &[u8]) -> io::Result<()> {
        match self {
            Self::File(file) => file.write(data),
            Self::Stream(stream) => stream.write(data),
            Self::Null => Ok(()),
        }
    }
}

/// Whether what is written to `path` cannot be taken back.
pub fn is_stream(path: &Path) -> bool {
    let is_special = path.metadata().is_ok_and(|found| !found.is_file());
    is_alias(path) || (is_special && !is_null(path))
}

/// Opens a file that a flag names for writing as the run goes on. `-` is standard output.
pub fn create_log(path: &Path) -> io::Result<Blocking<File>> {
    if path == Path::new("-") {
        return Ok(Blocking(io::stdout().as_fd().try_clone_to_owned()?.into()));
    }
    match open(path)? {
        Opened::Regular => File::create(path).map(Blocking),
        Opened::Other(file) => Ok(Blocking(file)),
    }
}

/// Replaces a small file that a flag names, in one step. `-` is standard output.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    if path == Path::new("-") || is_null(path) || is_stream(path) {
        return create_log(path)?.write_all(contents);
    }
    let mut file = FileOutput::create(path)?;
    file.write(contents)?;
    file.commit(None)
}

pub fn cannot_write(path: &Path, flag: &str, error: &io::Error) -> Failure {
    let fix = format!("give {flag} a file in a writable folder");
    Exit::Write.with(format!("cannot write {path:?}: {error}"), &fix)
}

fn open(path: &Path) -> io::Result<Opened> {
    // Opened anew, these would lose their position in a file, and a socket would not open at all.
    if let Some(file) = standard_stream(path) {
        return file.map(Opened::Other);
    }
    match OpenOptions::new().append(true).open(path) {
        Ok(file) if is_alias(path) || !file.metadata()?.is_file() => Ok(Opened::Other(file)),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(Opened::Regular),
    }
}

fn standard_stream(path: &Path) -> Option<io::Result<File>> {
    let descriptor = match path.to_str()? {
        "/dev/stdout" | "/dev/fd/1" => io::stdout().as_fd().try_clone_to_owned(),
        "/dev/stderr" | "/dev/fd/2" => io::stderr().as_fd().try_clone_to_owned(),
        _ => return None,
    };
    Some(descriptor.map(File::from))
}

fn is_alias(path: &Path) -> bool {
    ALIASES.iter().any(|alias| path.starts_with(alias))
}

fn is_null(path: &Path) -> bool {
    path == Path::new("/dev/null")
}
