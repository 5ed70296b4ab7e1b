//! A host's addresses race for a connection (Happy Eyeballs, RFC 8305).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use crate::connection::ClientError;
use crate::driver::earliest;

/// A connection that can take part in a [`Race`].
pub trait Contender {
    /// Does what can be done without waiting, and returns the latest time to be called again.
    fn drive(&mut self) -> Result<Option<Instant>, ClientError>;

    /// Whether it can take a request.
    fn has_answered(&self) -> bool;
}

/// Tries addresses in order and keeps the first that answers, without blocking.
pub struct Race<C> {
    untried: VecDeque<(usize, SocketAddr)>,
    attempt_delay: Duration,
    next_attempt: Instant,
    attempts: Vec<C>,
    errors: Vec<ClientError>,
}

impl<C: Contender> Race<C> {
    /// The attempts start `attempt_delay` apart, or as soon as all before have failed.
    pub fn new(peers: &[SocketAddr], attempt_delay: Duration) -> Self {
        Self {
            untried: peers.iter().copied().enumerate().collect(),
            attempt_delay,
            next_attempt: Instant::now(),
            attempts: Vec::new(),
            errors: Vec::new(),
        }
    }

    /// Makes one more attempt at once, beside those that are under way.
    pub fn add(&mut self, index: usize, peer: SocketAddr) {
        self.untried.retain(|&(untried, _)| untried != index);
        self.untried.push_front((index, peer));
        self.next_attempt = Instant::now();
    }

    /// The attempts that are under way.
    pub fn attempts(&self) -> &[C] {
        &self.attempts
    }

    /// One step, which ends with the result or with when to call again.
    /// `open` starts a connection to the peer of that index.
    pub fn poll(
        &mut self,
        mut open: impl FnMut(usize, SocketAddr) -> Result<C, ClientError>,
    ) -> ControlFlow<Result<C, ClientError>, Option<Instant>> {
        while (self.attempts.is_empty() || Instant::now() >= self.next_attempt)
            && let Some((index, peer)) = self.untried.pop_front()
        {
            self.next_attempt = Instant::now() + self.attempt_delay;
            match open(index, peer) {
                Ok(attempt) => self.attempts.push(attempt),
                Err(error) => self.errors.push(error),
            }
        }
        let mut wake_at = (!self.untried.is_empty()).then_some(self.next_attempt);
        for mut attempt in std::mem::take(&mut self.attempts) {
            match attempt.drive() {
                Ok(_) if attempt.has_answered() => return Break(Ok(attempt)),
                Ok(due) => {
                    wake_at = earliest([wake_at, due]);
                    self.attempts.push(attempt);
                }
                Err(error) => self.errors.push(error),
            }
        }
        match (self.attempts.len(), self.untried.len()) {
            (0, 0) => {
                let errors = std::mem::take(&mut self.errors);
                Break(Err(ClientError::most_informative(errors)))
            }
            (0, _) => Continue(Some(Instant::now())),
            _ => Continue(wake_at),
        }
    }
}
