//! A server on several threads, each with its own event loop and socket on one port.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use mio::Waker;

use super::{EventLoop, Socket};

/// Packets are steered by one byte.
const MAX_WORKERS: usize = 256;

/// Threads that share a port. All packets of a QUIC connection reach the same one.
pub struct Workers {
    workers: Vec<(EventLoop, UdpSocket)>,
    local: SocketAddr,
}

/// Stops every worker when dropped, even by a panic.
#[derive(Clone)]
struct ShutdownGuard {
    shutdown: Arc<AtomicBool>,
    wakers: Vec<Arc<Waker>>,
}

impl Workers {
    /// Binds sockets for 1 to 256 workers, or by default one for each core.
    pub fn bind(address: SocketAddr, count: Option<u16>) -> io::Result<Self> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let count = count.map_or(cores, usize::from).clamp(1, MAX_WORKERS);
        let sockets = super::steering::bind_workers(address, count as u16)?;
        sockets.iter().try_for_each(super::udp::size_buffers)?;
        let with_loop = |socket| io::Result::Ok((EventLoop::new()?, socket));
        Ok(Self {
            local: sockets[0].local_addr()?,
            workers: Result::from_iter(sockets.into_iter().map(with_loop))?,
        })
    }

    /// The address that they share.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// From now on SIGINT and SIGTERM stop the workers.
    pub fn catch_signals(&mut self) -> io::Result<()> {
        self.workers[0].0.catch_signals()
    }

    /// Runs `work` on every thread. When one ends, the event loops of the others stop.
    pub fn run<E: From<io::Error> + Send>(
        self,
        work: impl Fn(EventLoop, Socket) -> Result<(), E> + Sync,
    ) -> Result<(), E> {
        let guard = ShutdownGuard {
            shutdown: Arc::default(),
            wakers: self.workers.iter().map(|(each, _)| each.waker()).collect(),
        };
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (mut event_loop, socket) in self.workers {
                event_loop.shutdown = guard.shutdown.clone();
                let (guard, work) = (guard.clone(), &work);
                threads.push(thread::Builder::new().spawn_scoped(scope, move || {
                    let _guard = guard;
                    let socket = Socket::new(socket, &event_loop)?;
                    work(event_loop, socket)
                })?);
            }
            let mut threads = threads.into_iter();
            threads.try_for_each(|thread| thread.join().expect("a worker does not panic"))
        })
    }
}

impl Drop for ShutdownGuard {
    fn drop(&mut self) {
        self.shutdown.store(true, Ordering::Relaxed);
        for waker in &self.wakers {
            // A worker that cannot be woken has already ended.
            let _ = waker.wake();
        }
    }
}
