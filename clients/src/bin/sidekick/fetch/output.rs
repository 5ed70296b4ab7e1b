//! Where the response's body goes: a file, a device or a pipe.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::ops::ControlFlow::{Break, Continue};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread::JoinHandle;
use std::time::Instant;

use sidekick::driver::{EventLoop, Waker};
use sidekick::{Sink, StagedFile};

use super::args::Resume;
use crate::failure::{Exit, Failure};

/// Bytes that may wait for a slow reader before flow control takes over.
const PIPE_BACKLOG: usize = 1 << 20;

/// Added to the name of a download that was cut off.
const PART: &str = ".sidekick-part";

pub enum Output {
    /// Takes the path once complete.
    Staged(StagedFile, PathBuf),
    /// Adds to a file. An unfinished download, the first path, then moves to the second.
    Resumed(File, Option<(PathBuf, PathBuf)>),
    /// Writes in place. A `stale` file keeps its old contents until there are new ones.
    Direct {
        file: File,
        stale: bool,
    },
    Pipe(PipeSink),
}

impl Output {
    /// `None` is standard output. Also returns the offset from which to download.
    pub fn open(
        path: Option<&Path>,
        resume: Option<Resume>,
        waker: Arc<Waker>,
    ) -> Result<(Self, u64), Failure> {
        let open = || {
            let offset = match resume {
                Some(Resume::At(offset)) => offset,
                Some(Resume::Auto) => path.map_or(0, downloaded),
                None => 0,
            };
            let output = match path {
                Some(path) if offset > 0 && resumable(path).is_file() => reopen(path)?,
                Some(path) => open_path(path, waker)?,
                None => stream(io::stdout().as_fd().try_clone_to_owned()?.into(), waker)?,
            };
            io::Result::Ok((output, offset))
        };
        open().map_err(|error| {
            let cause = format!("cannot write {:?}: {error}", path.unwrap_or(Path::new("-")));
            Exit::Write.with(cause, "give -o a file in a writable folder")
        })
    }

    /// After a failure, lets a pipe's reader take what has arrived. A further failure is ignored.
    pub fn drain_pipe(&mut self, event_loop: &mut EventLoop, deadline: Option<Instant>) {
        let Self::Pipe(pipe) = self else { return };
        let _ = event_loop.run(deadline, |_| match pipe.finish() {
            Poll::Ready(_) => Break(()),
            Poll::Pending => Continue(None),
        });
    }

    /// Saves the start of a download for `-C -`. Returns the file that holds it, if that is new.
    pub fn keep_part(&mut self) -> Option<PathBuf> {
        let Self::Staged(staged, path) = self else {
            return None;
        };
        let part = part_of(path);
        staged.rename(part.file_name()?);
        matches!(staged.finish(), Poll::Ready(Ok(()))).then_some(part)
    }
}

impl Sink for Output {
    fn room(&mut self) -> usize {
        match self {
            Self::Pipe(sink) => sink.room(),
            _ => usize::MAX,
        }
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        match self {
            Self::Staged(staged, _) => staged.write(data),
            Self::Resumed(file, _) => file.write_all(data),
            Self::Direct { file, stale } => {
                if std::mem::take(stale) {
                    file.set_len(0)?;
                }
                file.write_all(data)
            }
            Self::Pipe(sink) => sink.write(data),
        }
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        match self {
            Self::Staged(staged, path) => staged.finish().map_ok(|()| {
                // Seldom is there one.
                let _ = fs::remove_file(part_of(path));
            }),
            Self::Resumed(_, Some((part, path))) => Poll::Ready(fs::rename(part, path)),
            Self::Resumed(_, None) => Poll::Ready(Ok(())),
            Self::Direct { .. } => Poll::Ready(self.write(&[])),
            Self::Pipe(sink) => sink.finish(),
        }
    }
}

fn part_of(path: &Path) -> PathBuf {
    let mut name = followed(path).into_os_string();
    name.push(PART);
    name.into()
}

fn followed(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.into())
}

/// The file that holds the start of a download to `path`.
fn resumable(path: &Path) -> PathBuf {
    let part = part_of(path);
    let is_plain = part.symlink_metadata().is_ok_and(|part| part.is_file());
    if is_plain { part } else { path.into() }
}

fn downloaded(path: &Path) -> u64 {
    let file = resumable(path).metadata().ok();
    file.filter(|file| file.is_file())
        .map_or(0, |file| file.len())
}

fn reopen(path: &Path) -> io::Result<Output> {
    let start = resumable(path);
    let file = OpenOptions::new().append(true).open(&start)?;
    let rename = (start != path).then(|| (start, followed(path)));
    Ok(Output::Resumed(file, rename))
}

fn open_path(path: &Path, waker: Arc<Waker>) -> io::Result<Output> {
    let existing = match OpenOptions::new().write(true).open(path) {
        Ok(file) => file,
        Err(error) if error.kind() == ErrorKind::NotFound => return stage(path),
        Err(error) => return Err(error),
    };
    if !existing.metadata()?.is_file() {
        return stream(existing, waker);
    }
    // These stand for a file that the shell has opened and may go on writing to.
    let aliases = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];
    if aliases.iter().any(|alias| path.starts_with(alias)) {
        return stream(OpenOptions::new().append(true).open(path)?, waker);
    }
    match stage(&fs::canonicalize(path)?) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(Output::Direct {
            file: existing,
            stale: true,
        }),
        staged => staged,
    }
}

fn stage(path: &Path) -> io::Result<Output> {
    Ok(Output::Staged(StagedFile::create(path)?, path.into()))
}

fn stream(file: File, waker: Arc<Waker>) -> io::Result<Output> {
    let kind = file.metadata()?.file_type();
    if kind.is_fifo() || kind.is_socket() || file.is_terminal() {
        return PipeSink::spawn(file, waker).map(Output::Pipe);
    }
    Ok(Output::Direct { file, stale: false })
}

/// Writes on a thread of its own, so that a reader that pauses does not stall the connection.
pub struct PipeSink {
    sender: Option<mpsc::Sender<Vec<u8>>>,
    backlog: Arc<AtomicUsize>,
    writer: Option<JoinHandle<io::Result<()>>>,
}

impl PipeSink {
    fn spawn(mut pipe: File, waker: Arc<Waker>) -> io::Result<Self> {
        let (sender, receiver) = mpsc::channel::<Vec<u8>>();
        let backlog = Arc::new(AtomicUsize::new(0));
        let shared = backlog.clone();
        let writer = std::thread::Builder::new().spawn(move || {
            let result = receiver.into_iter().try_for_each(|data| {
                pipe.write_all(&data)?;
                shared.fetch_sub(data.len(), Ordering::SeqCst);
                waker.wake()
            });
            // The receiver is gone, so the write or finish that this invites learns the result.
            shared.store(0, Ordering::SeqCst);
            result.and(waker.wake())
        })?;
        Ok(Self {
            sender: Some(sender),
            backlog,
            writer: Some(writer),
        })
    }

    fn join(&mut self) -> io::Result<()> {
        self.sender = None;
        let result = self.writer.take().and_then(|writer| writer.join().ok());
        result.unwrap_or_else(|| Err(ErrorKind::BrokenPipe.into()))
    }
}

impl Sink for PipeSink {
    fn room(&mut self) -> usize {
        PIPE_BACKLOG.saturating_sub(self.backlog.load(Ordering::SeqCst))
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.backlog.fetch_add(data.len(), Ordering::SeqCst);
        match &self.sender {
            Some(sender) if sender.send(data.to_vec()).is_ok() => Ok(()),
            _ => self.join(),
        }
    }

    fn finish(&mut self) -> Poll<io::Result<()>> {
        match self.backlog.load(Ordering::SeqCst) {
            0 => Poll::Ready(self.join()),
            _ => Poll::Pending,
        }
    }
}
