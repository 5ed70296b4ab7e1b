//! Reads HTTP/1.1 requests (RFC 9112) into the form that HTTP/3 gives them.

use std::io::{self, Read};

use httparse::Status;

use crate::connection::Head;
use crate::http::message::Response;

/// The largest head accepted, as over HTTP/3.
const MAX_HEAD: usize = 32 << 10;

/// The most fields in a head, as in common servers.
const MAX_FIELDS: usize = 100;

/// What is read at once: nearly every head is smaller.
const READ_LEN: usize = 4 << 10;

pub(super) enum Incoming {
    /// With `is_last`, the connection closes after the response.
    Request { head: Head, is_last: bool },
    /// The answer to what was no request. The connection closes after it.
    Malformed(Response),
}

#[derive(Default)]
pub(super) struct RequestReader {
    /// What has arrived of the next requests.
    buffer: Vec<u8>,
}

impl RequestReader {
    /// Returns `None` once the client has closed the connection.
    pub fn next(&mut self, stream: &mut impl Read) -> io::Result<Option<Incoming>> {
        let refuse = |status, cause: &str| Incoming::Malformed(Response::text(status, cause));
        loop {
            let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
            let mut request = httparse::Request::new(&mut fields);
            match request.parse(&self.buffer) {
                Ok(Status::Complete(len)) => {
                    let incoming = convert(&request);
                    self.buffer.drain(..len);
                    return Ok(Some(incoming.unwrap_or_else(|cause| refuse(400, cause))));
                }
                Ok(Status::Partial) if self.buffer.len() < MAX_HEAD => {}
                Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                    return Ok(Some(refuse(431, "the request's head is too large")));
                }
                Err(error) => return Ok(Some(refuse(400, &error.to_string()))),
            }
            let mut piece = [0; READ_LEN];
            match stream.read(&mut piece)? {
                0 => return Ok(None),
                len => self.buffer.extend(&piece[..len]),
            }
        }
    }
}

fn convert(request: &httparse::Request) -> Result<Incoming, &'static str> {
    let target = request.path.unwrap_or_default();
    // A server has to take a whole URL too (section 3.2.2).
    let path = match target.strip_prefix("https://") {
        Some(rest) => rest.find('/').map_or("/", |start| &rest[start..]),
        None => target,
    };
    let mut head = Head::default();
    head.push(":method", request.method.unwrap_or_default());
    head.push(":path", path);
    let (mut hosts, mut is_last) = (0, request.version != Some(1));
    for field in request.headers.iter() {
        let name = field.name.to_ascii_lowercase();
        hosts += usize::from(name == "host");
        is_last |= match &*name {
            "connection" => has_close(field.value),
            // No body is ever read, so nothing after one may be taken for a request.
            "content-length" => field.value != b"0",
            "transfer-encoding" => true,
            _ => false,
        };
        head.push(name, field.value);
    }
    match (hosts, request.version) {
        (1, _) | (0, Some(0)) => Ok(Incoming::Request { head, is_last }),
        _ => Err("the request needs exactly one host field"),
    }
}

fn has_close(options: &[u8]) -> bool {
    let mut options = options.split(|&byte| byte == b',');
    options.any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"))
}
