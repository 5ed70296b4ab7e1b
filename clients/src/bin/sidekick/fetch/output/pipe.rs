//! A pipe, a socket or a terminal as the output.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread::JoinHandle;

use sidekick::Sink;
use sidekick::driver::Waker;

use crate::blocking::Blocking;

/// Bytes that may wait for a slow reader before flow control takes over.
const PIPE_BACKLOG: usize = 1 << 20;

/// Writes on a thread of its own, so that a reader that pauses does not stall the connection.
pub struct PipeSink {
    sender: Option<mpsc::Sender<Vec<u8>>>,
    backlog: Arc<AtomicUsize>,
    writer: Option<JoinHandle<io::Result<()>>>,
}

impl PipeSink {
    pub fn spawn(pipe: File, waker: Arc<Waker>) -> io::Result<Self> {
        let (sender, receiver) = mpsc::channel::<Vec<u8>>();
        let backlog = Arc::new(AtomicUsize::new(0));
        let (shared, mut pipe) = (backlog.clone(), Blocking(pipe));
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
        self.backlog.store(0, Ordering::SeqCst);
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
