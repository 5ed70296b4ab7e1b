//! An output that cannot take bytes back: standard output, a pipe or a device.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use cap_std::fs::Dir;
use cap_tempfile::TempFile;
use sidekick::Sink;
use sidekick::driver::Waker;

use super::pipe::PipeSink;

/// How much of a spool is passed on at once.
const SPOOL_CHUNK: usize = 64 << 10;

/// A transfer's place among those that write to the same stream, so that their bodies do not mix.
#[derive(Clone, Default)]
pub struct Turn {
    current: Rc<Cell<usize>>,
    own: usize,
}

impl Turn {
    /// The place after this one.
    pub fn next(&self) -> Self {
        Self {
            current: self.current.clone(),
            own: self.own + 1,
        }
    }

    pub fn has_come(&self) -> bool {
        self.current.get() == self.own
    }

    pub fn pass(&self) {
        self.current.set(self.own + 1);
    }
}

pub struct Stream {
    file: File,
    /// Whether a write can block. If so, `pipe` is started by the first one.
    can_block: bool,
    pipe: Option<PipeSink>,
    waker: Arc<Waker>,
    turn: Turn,
    spool: Option<Spool>,
    /// What went wrong where it could not be reported.
    error: Option<io::Error>,
}

/// An unnamed file with what arrived before the stream's turn.
struct Spool {
    file: File,
    passed_on: u64,
}

impl Stream {
    pub fn new(file: File, turn: Turn, waker: Arc<Waker>) -> io::Result<Self> {
        let kind = file.metadata()?.file_type();
        Ok(Self {
            can_block: kind.is_fifo() || kind.is_socket() || file.is_terminal(),
            file,
            pipe: None,
            waker,
            turn,
            spool: None,
            error: None,
        })
    }

    fn write_through(&mut self, data: &[u8]) -> io::Result<()> {
        if self.can_block && self.pipe.is_none() {
            self.pipe = Some(PipeSink::spawn(self.file.try_clone()?, self.waker.clone())?);
        }
        match &mut self.pipe {
            Some(pipe) => pipe.write(data),
            None => self.file.write_all(data),
        }
    }

    fn room_through(&mut self) -> usize {
        self.pipe.as_mut().map_or(usize::MAX, Sink::room)
    }

    /// Passes on as much of the spool as there is room for.
    fn empty_spool(&mut self) -> io::Result<()> {
        while self.room_through() > 0
            && let Some(mut spool) = self.spool.take()
        {
            let mut chunk = vec![0; SPOOL_CHUNK];
            let len = spool.file.read_at(&mut chunk, spool.passed_on)?;
            if len > 0 {
                self.write_through(&chunk[..len])?;
                spool.passed_on += len as u64;
                self.spool = Some(spool);
            }
        }
        Ok(())
    }
}

impl Sink for Stream {
    fn room(&mut self) -> usize {
        if !self.turn.has_come() {
            return usize::MAX;
        }
        if let Err(error) = self.empty_spool() {
            self.error = Some(error);
        }
        match self.spool {
            Some(_) => 0,
            None => self.room_through(),
        }
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.error.take().map_or(Ok(()), Err)?;
        if !self.turn.has_come() && self.spool.is_none() {
            let folder = Dir::open_ambient_dir(std::env::temp_dir(), cap_std::ambient_authority())?;
            let file = TempFile::new_anonymous(&folder)?.into_std();
            self.spool = Some(Spool { file, passed_on: 0 });
        }
        match &mut self.spool {
            Some(spool) => spool.file.write_all(data),
            None => self.write_through(data),
        }
    }

    /// Call it only once the turn has come.
    fn finish(&mut self) -> Poll<io::Result<()>> {
        self.error.take().map_or(Ok(()), Err)?;
        self.empty_spool()?;
        match (&self.spool, &mut self.pipe) {
            (Some(_), _) => Poll::Pending,
            (None, Some(pipe)) => pipe.finish(),
            (None, None) => Poll::Ready(Ok(())),
        }
    }
}
