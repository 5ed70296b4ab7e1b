//! Runs transfers side by side on one thread.
//!
//! A transfer is an `async` function, so that it reads from top to bottom. There are no wakers:
//! every wake-up of the event loop drives the connections and then polls every transfer.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use sidekick::driver::Stop;

use crate::failure::Failure;

#[derive(Default)]
pub struct Scheduler {
    wake_at: Cell<Option<Instant>>,
    /// Once set, it ends every wait.
    stop: RefCell<Option<Failure>>,
}

impl Scheduler {
    /// Asks for a step by `due`. The request holds for one sleep.
    pub fn wake_at(&self, due: impl Into<Option<Instant>>) {
        let times = self.wake_at.get().into_iter().chain(due.into());
        self.wake_at.set(times.min());
    }

    pub fn wake_now(&self) {
        self.wake_at(Instant::now());
    }

    /// Whether `due` has come. If not, there will be a step when it does.
    pub fn is_due(&self, due: Instant) -> bool {
        let is_due = due <= Instant::now();
        if !is_due {
            self.wake_at(due);
        }
        is_due
    }

    pub fn take_wake_at(&self) -> Option<Instant> {
        self.wake_at.take()
    }

    pub fn stop(&self, cause: Failure) {
        self.stop.replace(Some(cause));
    }

    pub fn check_stop(&self) -> Result<(), Failure> {
        self.stop.borrow().clone().map_or(Ok(()), Err)
    }

    /// Calls `poll` in every step until it has a value, the deadline passes or a signal comes.
    pub async fn wait<T>(
        &self,
        deadline: Option<Instant>,
        mut poll: impl FnMut() -> Option<T>,
    ) -> Result<T, Failure> {
        poll_fn(|_| {
            self.check_stop()?;
            match poll() {
                Some(value) => Poll::Ready(Ok(value)),
                None if deadline.is_some_and(|due| self.is_due(due)) => {
                    Poll::Ready(Err(Stop::Deadline.into()))
                }
                None => Poll::Pending,
            }
        })
        .await
    }

    pub async fn sleep(&self, pause: Duration) -> Result<(), Failure> {
        let end = Instant::now().checked_add(pause);
        self.wait(None, || self.is_due(end?).then_some(())).await
    }
}

/// Tasks that start in order, a limited number at a time.
pub struct Tasks<I: Iterator> {
    waiting: I,
    running: Vec<Pin<Box<I::Item>>>,
    limit: usize,
}

impl<I: Iterator<Item: Future<Output = ()>>> Tasks<I> {
    pub fn new(waiting: I, limit: usize) -> Self {
        Self {
            waiting,
            running: Vec::new(),
            limit,
        }
    }

    /// Returns whether all have ended.
    pub fn poll(&mut self) -> bool {
        let context = &mut Context::from_waker(Waker::noop());
        self.running
            .retain_mut(|task| task.as_mut().poll(context).is_pending());
        while self.running.len() < self.limit
            && let Some(task) = self.waiting.next()
        {
            let mut task = Box::pin(task);
            if task.as_mut().poll(context).is_pending() {
                self.running.push(task);
            }
        }
        self.running.is_empty()
    }
}

/// The end of a time limit that starts now. As in curl, a limit of zero is no limit.
pub fn deadline_after(limit: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(limit.filter(|limit| !limit.is_zero())?)
}
