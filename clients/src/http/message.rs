//! Requests and responses, with nothing in them that belongs to one QUIC stack.

use super::Source;
use crate::connection::Head;

/// What a [`Fetch`](crate::Fetch) asks for.
pub struct Request {
    pub(crate) head: Head,
    pub(crate) body: Option<Box<dyn Source>>,
    pub(crate) fail_on_status: bool,
}

impl Request {
    /// A request for `https://{authority}{path}`, where `path` is percent-encoded.
    pub fn new(method: &str, authority: &str, path: &str) -> Self {
        let mut head = Head::default();
        head.push(":method", method);
        head.push(":scheme", "https");
        head.push(":authority", authority);
        head.push(":path", path);
        Self {
            head,
            body: None,
            fail_on_status: false,
        }
    }

    /// Adds a header field.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.head.push(name.to_ascii_lowercase(), value);
        self
    }

    /// Sets the body, and `content-length` if its size is known.
    pub fn body(mut self, body: impl Source + 'static) -> Self {
        set_content_length(&mut self.head, &body);
        self.body = Some(Box::new(body));
        self
    }

    /// Whether a status of 400 or more ends the fetch with [`Error::Status`](crate::Error::Status)
    /// before anything reaches the sink.
    pub fn fail_on_status(mut self, fail: bool) -> Self {
        self.fail_on_status = fail;
        self
    }
}

/// What a [`Handler`](crate::Handler) answers.
pub struct Response {
    pub(crate) head: Head,
    pub(crate) body: Option<Box<dyn Source>>,
}

impl Response {
    /// A response with no body.
    pub fn new(status: u16) -> Self {
        let mut head = Head::default();
        head.push(":status", status.to_string());
        Self { head, body: None }
    }

    /// Adds a header field.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.head.push(name.to_ascii_lowercase(), value);
        self
    }

    /// Sets the body, and `content-length` if its size is known.
    pub fn body(mut self, body: impl Source + 'static) -> Self {
        set_content_length(&mut self.head, &body);
        self.body = Some(Box::new(body));
        self
    }
}

fn set_content_length(head: &mut Head, body: &dyn Source) {
    if let Some(size) = body.size() {
        head.push("content-length", size.to_string());
    }
}
