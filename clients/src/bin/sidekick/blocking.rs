//! Reads and writes that wait, on descriptors that the parent process may have made non-blocking.
//!
//! The flag is shared with the parent and its other children, so it is left as it is.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

/// Has no buffer, and goes past any that `T` has.
pub struct Blocking<T>(pub T);

impl<T: AsFd> Blocking<T> {
    fn retry(
        &self,
        interest: Interest,
        mut operation: impl FnMut() -> rustix::io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            let outcome = operation().map_err(io::Error::from).or_else(|error| {
                if error.kind() != ErrorKind::WouldBlock {
                    return Err(error);
                }
                self.wait(interest).and(Err(ErrorKind::Interrupted.into()))
            });
            match outcome {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }

    fn wait(&self, interest: Interest) -> io::Result<()> {
        let mut poll = Poll::new()?;
        let source = &mut SourceFd(&self.0.as_fd().as_raw_fd());
        poll.registry().register(source, Token(0), interest)?;
        poll.poll(&mut Events::with_capacity(1), None)
    }
}

impl<T: AsFd> Read for Blocking<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(Interest::READABLE, || {
            rustix::io::read(&self.0, &mut *buffer)
        })
    }
}

impl<T: AsFd> Write for Blocking<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(Interest::WRITABLE, || rustix::io::write(&self.0, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
