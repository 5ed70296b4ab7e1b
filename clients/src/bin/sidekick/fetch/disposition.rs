//! Decides from a response's head what reaches the output.
//!
//! The rule is that the output ends as exactly one version of the resource, or the fetch fails.

use std::time::Duration;

use sidekick::Head;

use super::args::FetchArgs;
use super::download::{Download, Wanted};
use super::fields::{content_range, unsatisfied_size};
use super::output::Output;
use super::retry::Retry;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Disposition {
    /// The body is the answer, and replaces anything held. `size` is that of the whole resource.
    Start {
        size: Option<u64>,
    },
    /// After `skip` bytes, the body goes on where the held bytes end.
    Continue {
        skip: u64,
        size: Option<u64>,
    },
    /// A redirect, whose body is dropped.
    Follow,
    /// A resumed download had nothing left to fetch.
    Complete,
    /// The user's condition says that the output is to stay as it is.
    Unchanged,
    /// An error status, after which the URL is tried again.
    Retry(Duration),
    /// The resource is no longer the version that is held, and has to be asked for whole.
    Changed,
    Refuse(Refusal),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// An error status, whose body must not become the output.
    Status,
    /// The server did not resume where it was asked to.
    WrongRange,
    /// The resource changed after its start had been passed on.
    Changed,
}

/// What is known when a head arrives.
pub struct Situation<'a> {
    pub args: &'a FetchArgs,
    pub download: &'a Download,
    pub wanted: &'a Wanted,
    pub retry: &'a Retry<'a>,
    /// Whether the request was a GET with no range of the user's.
    pub asks_for_all: bool,
    /// Whether `-z` rules the body out.
    pub is_ruled_out: bool,
}

impl Situation<'_> {
    pub fn classify(&self, head: &Head) -> Disposition {
        let status = head.status().unwrap_or_default();
        if let Some(pause) = self.retry.after_response(head) {
            return Disposition::Retry(pause);
        }
        let is_resuming = *self.wanted != Wanted::Whole;
        let is_ours = is_resuming && self.download.held.version.is_some();
        let is_midway = self.download.is_written && self.download.held.len > 0;
        match status {
            304 if is_midway => Disposition::Refuse(Refusal::WrongRange),
            304 => Disposition::Unchanged,
            300..400 if self.args.location && head.get("location").is_some() => Disposition::Follow,
            416 if is_ours => self.classify_rest(head, status),
            400.. if self.args.fail => Disposition::Refuse(Refusal::Status),
            _ if is_resuming => self.classify_rest(head, status),
            200..300 if self.is_ruled_out && !is_midway => Disposition::Unchanged,
            206 if self.asks_for_all => match content_range(head) {
                Some((0, size @ Some(_))) => Disposition::Start { size },
                _ => Disposition::Refuse(Refusal::WrongRange),
            },
            300.. if self.would_spoil_file(status) => Disposition::Refuse(Refusal::Status),
            _ => Disposition::Start {
                size: head.content_length(),
            },
        }
    }

    /// For the answer to a request for what follows the held bytes.
    fn classify_rest(&self, head: &Head, status: u16) -> Disposition {
        let (len, version) = (self.download.held.len, &self.download.held.version);
        let agrees = |size| version.as_ref().is_none_or(|v| v.agrees_with(head, size));
        let changed = match self.download.can_start_again() {
            true => Disposition::Changed,
            false => Disposition::Refuse(Refusal::Changed),
        };
        let size = head.content_length();
        match (status, content_range(head), version) {
            // A server that ignores `If-Range` gives itself away by the validator or the size.
            (206, Some((_, size)), _) if !agrees(size) => changed,
            (206, Some((start, size)), _)
                if start <= len && size.is_none_or(|size| size >= len) =>
            {
                let skip = len - start;
                Disposition::Continue { skip, size }
            }
            (416, ..) if unsatisfied_size(head) == Some(len) && agrees(Some(len)) => {
                Disposition::Complete
            }
            (416, _, Some(_)) => changed,
            (200, _, None) if size == Some(len) => Disposition::Complete,
            (200, _, Some(version)) => match changed {
                Disposition::Changed => Disposition::Start { size },
                _ if version.is_named_by(head, size) => Disposition::Continue { skip: len, size },
                _ => changed,
            },
            _ => Disposition::Refuse(Refusal::WrongRange),
        }
    }

    /// Whether the body of an answer that is not the resource would take the place of a download
    /// that the user has asked to be resumed, or of a file that `--retry` was to replace.
    fn would_spoil_file(&self, status: u16) -> bool {
        let Some(Output::File(file)) = &self.download.output else {
            return false;
        };
        self.args.continue_at.is_some()
            || self.download.held.len > 0
            || (self.retry.covers_status(status)
                && file.has_old_contents()
                && !self.args.fail_with_body)
    }
}
