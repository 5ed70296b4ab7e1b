//! A request on its way to a TCP stream.

use std::io;

use bytes::{Buf, Bytes};
use ureq_proto::client::state::{SendBody, SendRequest};
use ureq_proto::client::{Call, SendRequestResult};

use super::fault::Fault;
use super::stream::Stream;
use crate::connection::{Error, Head};
use crate::http::body::{Chunk, Progress, Source};
use crate::http::message::Request;

/// How much to read from the source at once.
const CHUNK: usize = 64 << 10;

/// More than the framing adds to a chunk, or the request line and `host` to the fields.
const FRAMING: usize = 1 << 10;

pub(super) struct RequestWriter {
    /// Encoded, but not yet taken by the socket.
    unsent: Bytes,
    body: Option<Body>,
    /// The server stopped reading. Its response, or the lack of one, will say why.
    is_cut_off: bool,
}

struct Body {
    call: Call<SendBody>,
    source: Box<dyn Source>,
    /// Read, but not yet encoded.
    chunk: Bytes,
    /// The bytes that remain in the source, if its size is known.
    unread: Option<u64>,
}

impl RequestWriter {
    pub fn new(request: Request) -> Result<Self, Fault> {
        let mut call = prepare(&request)?;
        let sizes = request.head.fields();
        let size: usize = sizes
            .map(|(name, value)| name.len() + value.len() + 4)
            .sum();
        let mut head = vec![0; size + FRAMING];
        let len = call.write(&mut head)?;
        head.truncate(len);
        let call = match call.proceed()? {
            Some(SendRequestResult::SendBody(call)) => Some(call),
            _ => None,
        };
        let body = call.zip(request.body).map(|(call, source)| Body {
            call,
            unread: source.size(),
            source,
            chunk: Bytes::new(),
        });
        Ok(Self {
            unsent: head.into(),
            body,
            is_cut_off: false,
        })
    }

    /// Whether the socket has taken the whole request.
    pub fn is_complete(&self) -> bool {
        self.unsent.is_empty() && self.body.is_none()
    }

    pub fn advance(&mut self, stream: &mut Stream) -> Result<Progress, Fault> {
        while !self.is_complete() && !self.is_cut_off {
            if let Some(body) = self.body.as_mut().filter(|_| self.unsent.is_empty()) {
                let Some(encoded) = body.encode()? else {
                    return Ok(Progress::Pending);
                };
                self.unsent = encoded;
                self.body.take_if(|body| body.call.can_proceed());
            }
            match stream.write(&self.unsent) {
                Ok(Some(len)) => self.unsent.advance(len),
                Ok(None) => return Ok(Progress::Blocked),
                Err(_) => self.is_cut_off = true,
            }
        }
        Ok(Progress::Done)
    }
}

impl Body {
    /// The next bytes for the wire, or `None` if the source is not ready.
    fn encode(&mut self) -> Result<Option<Bytes>, Fault> {
        if self.chunk.is_empty() {
            let unread = usize::try_from(self.unread.unwrap_or(u64::MAX)).unwrap_or(usize::MAX);
            match self.source.read(unread.min(CHUNK)).map_err(Error::Source)? {
                Chunk::Data(mut chunk) if !chunk.is_empty() => {
                    chunk.truncate(unread);
                    self.unread = self.unread.map(|unread| unread - chunk.len() as u64);
                    self.chunk = chunk;
                }
                Chunk::Data(_) | Chunk::Pending => return Ok(None),
                // Encoding nothing writes the last chunk.
                Chunk::End if self.unread.is_none() => {}
                Chunk::End => {
                    let cause = format!("it ended {unread} bytes short of its size");
                    let error = io::Error::new(io::ErrorKind::UnexpectedEof, cause);
                    return Err(Error::Source(error).into());
                }
            }
        }
        let piece = &self.chunk[..self.chunk.len().min(CHUNK)];
        let mut encoded = vec![0; piece.len() + FRAMING];
        let (used, len) = self.call.write(piece, &mut encoded)?;
        self.chunk.advance(used);
        encoded.truncate(len);
        Ok(Some(encoded.into()))
    }
}

fn prepare(request: &Request) -> Result<Call<SendRequest>, Fault> {
    let head: &Head = &request.head;
    let pseudo = |name| head.get(name).unwrap_or_default();
    let mut builder = http::Request::builder()
        .method(pseudo(":method"))
        .uri(pseudo(":path"))
        .header("host", pseudo(":authority"));
    // The body is sent without waiting, so the request must not announce otherwise.
    let is_sent = |name: &[u8]| !name.starts_with(b":") && name != b"expect";
    for (name, value) in head.fields().filter(|(name, _)| is_sent(name)) {
        builder = builder.header(name, value);
    }
    builder = match &request.body {
        Some(body) if body.size().is_none() => builder.header("transfer-encoding", "chunked"),
        None if matches!(head.method(), Some("POST" | "PUT" | "PATCH")) => {
            builder.header("content-length", "0")
        }
        _ => builder,
    };
    let mut call = Call::new(builder.body(()).map_err(Error::protocol)?)?;
    call.allow_non_standard_methods(true);
    call.force_send_body();
    Ok(call.proceed())
}
