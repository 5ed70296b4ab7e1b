//! What a server does with requests, whichever stack carries them.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use crate::connection::{Error, Head};
use crate::driver::Waker;
use crate::http::body::Sink;
use crate::http::message::Response;

/// Decides the answer to each request. Any `FnMut(&Head) -> Reply` is one.
pub trait Handler {
    /// Called when a request's head has arrived. It has a method and a path.
    fn handle(&mut self, request: &Head) -> Reply;

    /// Called when the head of a response has been sent, for a log.
    fn answered(&mut self, _client: SocketAddr, _request: &Head, _response: &Head) {}

    /// Whether any request's body is ever wanted. If not, connections get small receive windows.
    fn takes_bodies(&self) -> bool {
        true
    }

    /// Called as [`Server::run`](crate::Server::run) begins. Another thread can use `waker` to have
    /// the sources and sinks that were not ready asked again.
    fn start(&mut self, _waker: Arc<Waker>) -> io::Result<()> {
        Ok(())
    }
}

impl<F: FnMut(&Head) -> Reply> Handler for F {
    fn handle(&mut self, request: &Head) -> Reply {
        self(request)
    }
}

/// A handler's decision.
#[non_exhaustive]
pub enum Reply {
    /// Answer at once, and decline any body.
    Now(Response),
    /// Pass the request's body to the sink, and answer when that has finished. If the sink fails,
    /// [`Response::from_io_error`] is sent instead.
    AfterBody(Box<dyn Sink>, Response),
}

/// The condition in this field of the request is false (RFC 9110, section 13.1).
#[derive(Debug, thiserror::Error)]
#[error("the condition in {0} is false")]
pub(crate) struct PreconditionFailed(pub &'static str);

impl PreconditionFailed {
    pub fn response(&self) -> Response {
        Response::text(412, &self.to_string())
    }
}

impl Response {
    /// A response whose body is one line of plain text.
    pub fn text(status: u16, line: &str) -> Self {
        Self::new(status)
            .header("content-type", "text/plain; charset=utf-8")
            .body(Bytes::from(format!("{line}\n")))
    }

    /// The status that fits a failed file operation. Nothing of the error's own text is disclosed.
    pub fn from_io_error(error: &io::Error) -> Self {
        use ErrorKind::*;
        let cause = error.get_ref();
        if let Some(failed) = cause.and_then(|cause| cause.downcast_ref::<PreconditionFailed>()) {
            return failed.response();
        }
        match error.kind() {
            NotFound | NotADirectory => Self::text(404, "no such file or folder"),
            PermissionDenied | ReadOnlyFilesystem => Self::text(403, "forbidden"),
            IsADirectory | DirectoryNotEmpty => Self::text(409, "that is a folder; name a file"),
            InvalidFilename | InvalidInput => Self::text(400, "not a valid file name"),
            StorageFull | QuotaExceeded | FileTooLarge => Self::text(507, "no room for the file"),
            _ => {
                log::warn!("a request failed: {error}");
                Self::text(500, "the server failed; see its log")
            }
        }
    }

    /// Adds the present time (RFC 9110, section 6.6.1), unless it has a date.
    pub(crate) fn dated(self) -> Self {
        if self.head.get("date").is_some() {
            return self;
        }
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        self.header("date", &httpdate::fmt_http_date(now))
    }

    /// The answer to a request whose body went wrong, unless the client has reset the stream.
    pub(super) fn from_body_error(error: &Error) -> Option<Self> {
        match error {
            Error::Sink(error) => Some(Self::from_io_error(error)),
            Error::Truncated { .. } | Error::Protocol(_) => {
                Some(Self::text(400, &error.to_string()))
            }
            _ => None,
        }
    }
}
