//! The files and pipes that flags name as input.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};

use sidekick::driver::Waker;
use sidekick::{Chunk, FileSource, Source};
use sidekick_units::decode_text;

use crate::blocking::Blocking;
use crate::failure::{Exit, Failure};
use crate::files::read_all;

/// The most that a pipe gives in one read.
const PIPE_CHUNK: usize = 64 << 10;

/// Reads that may wait for the network.
const PIPE_BACKLOG: usize = 16;

/// Far more than the header fields that any server takes.
const MAX_TEXT_FILE: usize = 1 << 20;

/// Streams a file, or standard input for `-`.
pub fn stream(path: &Path, waker: Arc<Waker>) -> Result<Box<dyn Source>, Failure> {
    let source = || -> io::Result<Box<dyn Source>> {
        let mut file = open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        // Files under /proc claim to be empty.
        if !metadata.is_file() || (metadata.len() == 0 && file.read_at(&mut [0], 0)? > 0) {
            return Ok(Box::new(PipeSource::spawn(file, waker)?));
        }
        let size = metadata.len().saturating_sub(file.stream_position()?);
        Ok(Box::new(FileSource::new(file, Some(size))))
    };
    source().map_err(|error| cannot_read(path, &error, "name a readable file"))
}

/// Whether reading it a second time gives the same bytes.
pub fn can_repeat(path: &Path) -> bool {
    path != Path::new("-") && path.is_file()
}

/// The value of `flag` itself, or the text of the file that it names as `@FILE`.
pub fn text(value: &str, flag: &str) -> Result<String, Failure> {
    let Some(path) = value.strip_prefix('@').map(Path::new) else {
        return Ok(value.into());
    };
    let fix = format!("give {flag} a readable file");
    let bytes = read(path, MAX_TEXT_FILE, &fix)?;
    Ok(decode_text(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into()))
}

fn open(path: &Path) -> io::Result<File> {
    match path == Path::new("-") {
        true => Ok(io::stdin().as_fd().try_clone_to_owned()?.into()),
        false => File::open(path),
    }
}

pub fn read(path: &Path, limit: usize, fix: &str) -> Result<Vec<u8>, Failure> {
    let bytes = open(path).and_then(|file| read_all(Blocking(file), limit));
    bytes.map_err(|error| cannot_read(path, &error, fix))
}

fn cannot_read(path: &Path, error: &io::Error, fix: &str) -> Failure {
    Exit::Read.with(format!("cannot read {path:?}: {error}"), fix)
}

/// Reads on a thread of its own, so that a silent pipe does not stall the connection.
struct PipeSource(Receiver<io::Result<Chunk>>);

impl PipeSource {
    fn spawn(pipe: File, waker: Arc<Waker>) -> io::Result<Self> {
        let mut pipe = Blocking(pipe);
        let (sender, receiver) = mpsc::sync_channel(PIPE_BACKLOG);
        std::thread::Builder::new().spawn(move || {
            let mut buffer = vec![0; PIPE_CHUNK];
            loop {
                let chunk = pipe.read(&mut buffer).map(|len| match len {
                    0 => Chunk::End,
                    _ => Chunk::Data(buffer[..len].to_vec().into()),
                });
                let last = !matches!(chunk, Ok(Chunk::Data(_)));
                if sender.send(chunk).is_err() || waker.wake().is_err() || last {
                    break;
                }
            }
        })?;
        Ok(Self(receiver))
    }
}

impl Source for PipeSource {
    fn size(&self) -> Option<u64> {
        None
    }

    fn read(&mut self, _wanted: usize) -> io::Result<Chunk> {
        match self.0.try_recv() {
            Ok(chunk) => chunk,
            Err(TryRecvError::Empty) => Ok(Chunk::Pending),
            Err(TryRecvError::Disconnected) => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }
}
