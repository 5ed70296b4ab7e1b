//! A blocking TCP stream on which a slow client cannot hold a thread for long.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

/// How long a response may stand still. It allows for a tunnel on a train's way.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);

/// How long a client is given to close its side.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct TimedStream {
    stream: TcpStream,
    /// For all reads together, since a timeout for each would let a client send a byte at a time.
    pub read_deadline: Instant,
}

impl TimedStream {
    pub fn new(stream: TcpStream, read_deadline: Instant) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        Ok(Self {
            stream,
            read_deadline,
        })
    }

    /// Closing with data unread sends a reset, which can destroy the response (RFC 9112, section 9.6).
    pub fn linger(&mut self) {
        self.read_deadline = Instant::now() + LINGER;
        if self.stream.shutdown(Shutdown::Write).is_ok() {
            // It ends with the client's close or with the deadline, and either will do.
            let _ = io::copy(self, &mut io::sink());
        }
    }
}

impl Read for TimedStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let left = self.read_deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Err(ErrorKind::TimedOut.into());
            }
            self.stream.set_read_timeout(Some(left))?;
            match self.stream.read(buffer) {
                // A signal such as SIGHUP interrupts a call that has a timeout.
                Err(error) if is_early(&error) => {}
                result => return result,
            }
        }
    }
}

impl Write for TimedStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        loop {
            match self.stream.write(data) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if is_early(&error) => return Err(ErrorKind::TimedOut.into()),
                result => return result,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether a call returned before the socket was ready.
fn is_early(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock)
}
