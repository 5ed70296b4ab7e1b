//! The requests that await the proxy's answer.

use std::collections::VecDeque;

/// Requests remembered until their answer, which is more than the schedule lets be in flight on any
/// but the fastest paths.
const MAX_UNANSWERED: usize = 1024;

/// The eACKs or Feedbacks in flight, oldest first, each with its echo.
#[derive(Debug)]
pub(super) struct Unanswered<T>(VecDeque<(u16, T)>);

impl<T> Unanswered<T> {
    pub(super) fn new() -> Self {
        Self(VecDeque::new())
    }

    pub(super) fn push(&mut self, echo: u16, request: T) {
        if self.0.len() == MAX_UNANSWERED {
            self.0.pop_front();
        }
        self.0.push_back((echo, request));
    }

    pub(super) fn newest(&self) -> Option<&T> {
        self.0.back().map(|(_, request)| request)
    }

    /// Removes the request named by `echo`, and those before it, which go to `skipped`.
    pub(super) fn answer(&mut self, echo: u16, mut skipped: impl FnMut(T)) -> Option<T> {
        let index = self.0.iter().position(|(other, _)| *other == echo)?;
        for (_, request) in self.0.drain(..index) {
            skipped(request);
        }
        self.0.pop_front().map(|(_, request)| request)
    }
}
