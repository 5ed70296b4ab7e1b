//! When `--retry` and its kin try a URL again, and after what pause.

use std::time::{Duration, Instant};

use sidekick::Head;

use super::args::FetchArgs;
use super::fields::retry_after;
use super::scheduler::deadline_after;
use crate::failure::{Exit, Failure};

/// curl's exponential backoff between retries.
const INITIAL_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(600);

pub struct Retry<'a> {
    args: &'a FetchArgs,
    pub left: u32,
    backoff: Duration,
    /// The end of `--retry-max-time`.
    deadline: Option<Instant>,
}

impl<'a> Retry<'a> {
    /// `can_repeat` says whether the request's body can be sent again.
    pub fn new(args: &'a FetchArgs, can_repeat: bool) -> Self {
        Self {
            args,
            left: if can_repeat { args.retry } else { 0 },
            backoff: INITIAL_BACKOFF,
            deadline: deadline_after(args.retry_max_time),
        }
    }

    /// Whether the user has asked to try again after this status, however often.
    pub fn covers_status(&self, status: u16) -> bool {
        let is_failure = status >= 400 && (self.args.fail || self.args.fail_with_body);
        let is_transient = matches!(status, 408 | 429 | 500 | 502..=504);
        self.args.retry > 0 && (is_transient || (is_failure && self.args.retry_all_errors))
    }

    /// The pause before the next try, if there is to be one.
    pub fn after_response(&self, head: &Head) -> Option<Duration> {
        if !self.covers_status(head.status()?) {
            return None;
        }
        let pause = self.pause()?;
        let Some(asked) = retry_after(head).filter(|asked| !asked.is_zero()) else {
            return Some(pause);
        };
        let asked = asked.min(MAX_BACKOFF);
        let is_in_time = self
            .deadline
            .is_none_or(|end| Instant::now() + asked <= end);
        is_in_time.then_some(asked)
    }

    /// The same, for an attempt that failed.
    pub fn after_failure(&self, failure: &Failure) -> Option<Duration> {
        let is_covered = match failure.code()? {
            Exit::Timeout | Exit::Resolve => true,
            Exit::Connect if self.args.retry_connrefused => true,
            // `after_response` has had its say on a status.
            Exit::HttpStatus => false,
            _ => self.args.retry_all_errors,
        };
        self.pause().filter(|_| is_covered)
    }

    pub fn count(&mut self) {
        self.left -= 1;
        self.backoff = MAX_BACKOFF.min(2 * self.backoff);
    }

    fn pause(&self) -> Option<Duration> {
        let is_in_time = self.deadline.is_none_or(|end| Instant::now() < end);
        let delay = self.args.retry_delay.filter(|delay| !delay.is_zero());
        (self.left > 0 && is_in_time).then(|| delay.unwrap_or(self.backoff))
    }
}
