//! Threads that wait for the disk, so that the event loop does not.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::driver::Waker;

/// A few, so that one large file does not hold up the small ones, and the disk can join their syncs.
const THREADS: usize = 4;

/// Each job holds a file open. Past this many the caller does its own, which slows the clients down.
const MAX_QUEUED: usize = 1024;

type Job = Box<dyn FnOnce() + Send>;

/// The default has no threads, and does each job at once.
#[derive(Clone, Default)]
pub(super) struct Pool(Option<SyncSender<Job>>);

impl Pool {
    /// The threads use `waker` after each job, and end with the last clone of the pool.
    pub fn start(waker: &Arc<Waker>) -> io::Result<Self> {
        let (sender, jobs) = mpsc::sync_channel::<Job>(MAX_QUEUED);
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..THREADS {
            let (jobs, waker) = (jobs.clone(), waker.clone());
            let next = move || jobs.lock().ok()?.recv().ok();
            thread::Builder::new().spawn(move || {
                while let Some(job) = next() {
                    job();
                    // It fails only if the loop is gone.
                    let _ = waker.wake();
                }
            })?;
        }
        Ok(Self(Some(sender)))
    }

    /// The result arrives on the channel returned.
    pub fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
        let (sender, result) = mpsc::channel();
        // Nobody waits for the result if the client has left.
        let job: Job = Box::new(move || drop(sender.send(work())));
        match &self.0 {
            Some(queue) => queue.try_send(job).unwrap_or_else(|full| match full {
                TrySendError::Full(job) | TrySendError::Disconnected(job) => job(),
            }),
            None => job(),
        }
        result
    }
}
