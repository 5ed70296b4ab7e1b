//! The body's source, its checking sink, and the pipe between the halves of a split connection.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Read};
use std::rc::Rc;

use sidekick::{Chunk, Sink, Source};
use sidekick_units::Bytes;

use crate::Error;
use crate::pattern::{Checker, Pattern};

/// What a splitting proxy buffers for one connection: more than any named path needs to stay full.
const PIPE_CAPACITY: usize = 16 << 20;

/// Sends the pattern, for ever if it has no size.
pub(super) struct Generator(Option<Bytes>, Pattern);

/// Checks what arrives. Clones share their state.
#[derive(Clone, Default)]
pub(super) struct Receiver(Rc<RefCell<(Checker, Option<Error>)>>);

/// Gives out what it has been given. Clones share their state.
#[derive(Clone)]
pub(super) struct Pipe {
    size: Option<Bytes>,
    waiting: Rc<RefCell<VecDeque<u8>>>,
}

impl Generator {
    pub(super) fn new(size: Option<Bytes>) -> Self {
        Self(size, Pattern::default())
    }
}

impl Source for Generator {
    fn size(&self) -> Option<u64> {
        self.0.map(|size| size.0)
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        let mut piece = vec![0; wanted];
        self.1.read_exact(&mut piece)?;
        Ok(Chunk::Data(piece.into()))
    }
}

impl Receiver {
    /// How many bytes have arrived, unless one was wrong.
    pub(super) fn checked(&self) -> Result<u64, Error> {
        let (checker, fault) = &mut *self.0.borrow_mut();
        fault.take().map_or(Ok(checker.checked()), Err)
    }
}

impl Sink for Receiver {
    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        let (checker, fault) = &mut *self.0.borrow_mut();
        if fault.is_none() {
            *fault = checker.check(data).err();
        }
        Ok(())
    }
}

impl Pipe {
    pub(super) fn new(size: Option<Bytes>) -> Self {
        let waiting = Rc::default();
        Self { size, waiting }
    }
}

impl Sink for Pipe {
    fn room(&mut self) -> usize {
        PIPE_CAPACITY.saturating_sub(self.waiting.borrow().len())
    }

    fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.waiting.borrow_mut().extend(data);
        Ok(())
    }
}

impl Source for Pipe {
    fn size(&self) -> Option<u64> {
        self.size.map(|size| size.0)
    }

    fn read(&mut self, wanted: usize) -> io::Result<Chunk> {
        let mut waiting = self.waiting.borrow_mut();
        if waiting.is_empty() {
            return Ok(Chunk::Pending);
        }
        let mut piece = vec![0; wanted.min(waiting.len())];
        waiting.read_exact(&mut piece)?;
        Ok(Chunk::Data(piece.into()))
    }
}
