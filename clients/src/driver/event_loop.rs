//! The event loop: sleeps until a datagram, a deadline, another thread or a signal wakes it.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Poll, Token, Waker};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook_mio::v1_0::Signals;

use super::earliest;

/// Shared by all untagged sources, since each step polls all of them.
const UNTAGGED: Token = Token(0);
const SIGNAL: Token = Token(1);
/// Tokens from here on are the tags of a [`Registry`].
const FIRST_TAG: usize = 2;

/// Enough for every socket of a connection race, the timer, the waker and signals.
const MAX_EVENTS: usize = 32;

/// Runs one thread's endpoints.
pub struct EventLoop {
    poll: Poll,
    events: mio::Events,
    /// epoll's own timeout counts whole milliseconds, which is too coarse for pacing.
    timer: TimerFd,
    armed: Option<Instant>,
    waker: Arc<Waker>,
    signals: Option<Signals>,
    /// Set by another worker thread when it ends.
    pub(super) shutdown: Arc<AtomicBool>,
}

/// Why [`EventLoop::run`] returned before its work was done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Stop {
    /// The deadline passed.
    #[error("the time limit ran out")]
    Deadline,
    /// This signal came, after [`EventLoop::catch_signals`].
    #[error("interrupted by signal {0}")]
    Signal(i32),
    /// Another of the [`Workers`](crate::driver::Workers) ended.
    #[error("the server is shutting down")]
    Shutdown,
    /// The system refused a timer, a thread or the like.
    #[error(transparent)]
    System(#[from] io::Error),
}

impl Stop {
    /// For work that is meant to run until it is stopped: only a system error is a failure.
    pub(crate) fn into_result(self) -> io::Result<()> {
        match self {
            Self::System(error) => Err(error),
            _ => Ok(()),
        }
    }
}

/// Registers sources that are too many to poll in every step.
pub(crate) struct Registry(mio::Registry);

impl Registry {
    /// [`EventLoop::ready_tags`] yields `tag` when the source has become readable.
    pub fn register(&self, source: &impl AsFd, tag: usize) -> io::Result<()> {
        register(&self.0, source, Token(FIRST_TAG + tag))
    }
}

impl EventLoop {
    /// A loop with no sources. It leaves signals alone.
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        register(poll.registry(), &timer, UNTAGGED)?;
        Ok(Self {
            events: mio::Events::with_capacity(MAX_EVENTS),
            timer,
            armed: None,
            waker: Arc::new(Waker::new(poll.registry(), UNTAGGED)?),
            signals: None,
            shutdown: Arc::default(),
            poll,
        })
    }

    /// Calls `step` now and after every wake-up, until it breaks or `deadline` passes.
    /// To continue, `step` gives the latest time at which it must be called again.
    pub fn run<T>(
        &mut self,
        deadline: Option<Instant>,
        mut step: impl FnMut(&Self) -> ControlFlow<T, Option<Instant>>,
    ) -> Result<T, Stop> {
        loop {
            match step(self) {
                ControlFlow::Break(result) => return Ok(result),
                ControlFlow::Continue(wake_at) => self.sleep(earliest([wake_at, deadline]))?,
            }
            if self.shutdown.load(Ordering::Relaxed) {
                return Err(Stop::Shutdown);
            }
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Err(Stop::Deadline);
            }
        }
    }

    /// Wakes the loop when `source` becomes readable. It is edge-triggered, so read all there is.
    pub fn register(&self, source: &impl AsFd) -> io::Result<()> {
        register(self.poll.registry(), source, UNTAGGED)
    }

    /// As [`register`](Self::register), and also when `source` becomes writable.
    pub fn register_duplex(&self, source: &impl AsFd) -> io::Result<()> {
        let source = &mut SourceFd(&source.as_fd().as_raw_fd());
        let interest = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(source, UNTAGGED, interest)
    }

    /// Lets another thread wake the loop.
    pub fn waker(&self) -> Arc<Waker> {
        self.waker.clone()
    }

    /// From now on SIGINT and SIGTERM stop [`run`](Self::run), and no longer kill the process.
    pub fn catch_signals(&mut self) -> io::Result<()> {
        if self.signals.is_some() {
            return Ok(());
        }
        let signals = self.signals.insert(Signals::new([SIGINT, SIGTERM])?);
        let registry = self.poll.registry();
        registry.register(signals, SIGNAL, Interest::READABLE)
    }

    pub(crate) fn registry(&self) -> io::Result<Registry> {
        self.poll.registry().try_clone().map(Registry)
    }

    /// The tagged sources that caused the last wake-up.
    pub(crate) fn ready_tags(&self) -> impl Iterator<Item = usize> {
        let tokens = self.events.iter().map(|event| event.token().0);
        tokens.filter_map(|token| token.checked_sub(FIRST_TAG))
    }

    fn sleep(&mut self, until: Option<Instant>) -> Result<(), Stop> {
        let now = Instant::now();
        let timeout = match until {
            Some(due) if due <= now => Some(Duration::ZERO),
            Some(due) => self.arm(now, due).map(|()| None)?,
            None => None,
        };
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        if let Some(signals) = &mut self.signals
            && self.events.iter().any(|event| event.token() == SIGNAL)
            && let Some(signal) = signals.pending().next()
        {
            return Err(Stop::Signal(signal));
        }
        Ok(())
    }

    /// Most deadlines only move later, and one early wake-up costs less than a system call for each.
    fn arm(&mut self, now: Instant, due: Instant) -> io::Result<()> {
        if self.armed.is_none_or(|armed| armed <= now || due < armed) {
            let expiration = Expiration::OneShot((due - now).into());
            self.timer.set(expiration, TimerSetTimeFlags::empty())?;
            self.armed = Some(due);
        }
        Ok(())
    }
}

fn register(registry: &mio::Registry, source: &impl AsFd, token: Token) -> io::Result<()> {
    let source = &mut SourceFd(&source.as_fd().as_raw_fd());
    registry.register(source, token, Interest::READABLE)
}
