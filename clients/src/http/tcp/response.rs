//! Writes a response in HTTP/1.1 (RFC 9112). The file server gives every body a `content-length`.

use std::io::{self, BufWriter, Write};

use crate::connection::Head;
use crate::http::body::Chunk;
use crate::http::message::Response;

/// One TLS record, so that a small response is one write.
const RECORD: usize = 16 << 10;

/// How much of a body to read at once.
const CHUNK: usize = 64 << 10;

/// After a failure the connection has to close, which tells the client that the body is short.
pub(super) fn write(
    stream: impl Write,
    request: &Head,
    response: Response,
    is_last: bool,
) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(RECORD, stream);
    let status = response.head.status().unwrap_or(500);
    let known = http::StatusCode::from_u16(status).ok();
    let reason = known.and_then(|known| known.canonical_reason());
    write!(out, "HTTP/1.1 {status} {}\r\n", reason.unwrap_or_default())?;
    for (name, value) in response.head.fields() {
        if !name.starts_with(b":") {
            out.write_all(&[name, b": ", value, b"\r\n"].concat())?;
        }
    }
    if is_last {
        out.write_all(b"connection: close\r\n")?;
    }
    out.write_all(b"\r\n")?;
    if let Some(mut body) = response.body.filter(|_| request.method() != Some("HEAD")) {
        while let Chunk::Data(data) = body.read(CHUNK)? {
            out.write_all(&data)?;
        }
    }
    out.flush()
}
