//! Answers one HTTP/1.1 request, in bounded time and memory.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// The media type of plain text.
pub const TEXT: &str = "text/plain; charset=utf-8";
/// The media type of the text that Prometheus reads.
pub const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Clients are served one at a time, so each gets this long to ask, and again to read.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;

/// What a request is answered with.
pub struct Response {
    status: &'static str,
    fields: String,
    body: String,
}

impl Response {
    /// Status 200, with a body of this media type.
    pub fn ok(kind: &'static str, body: String) -> Self {
        let (status, fields) = ("200 OK", String::new());
        Self {
            status,
            fields,
            body,
        }
        .header("content-type", kind)
    }

    /// A status such as `404 Not Found`, with a line of advice.
    pub fn error(status: &'static str, advice: &str) -> Self {
        Self {
            status,
            ..Self::ok(TEXT, format!("{advice}\n"))
        }
    }

    /// Adds a header field.
    pub fn header(mut self, name: &'static str, value: &'static str) -> Self {
        self.fields.extend([name, ": ", value, "\r\n"]);
        self
    }
}

/// Reads a request, and answers a GET with what `get` makes of its path and query.
pub fn answer(mut client: TcpStream, get: impl FnOnce(&str) -> Response) -> io::Result<()> {
    let Response {
        status,
        fields,
        body,
    } = match read_request(&mut client)? {
        Some((method, path)) if method == "GET" => get(&path),
        Some(_) => Response::error("405 Method Not Allowed", "use GET"),
        None => Response::error("400 Bad Request", "send an HTTP request of under 8 KiB"),
    };
    let message = format!(
        "HTTP/1.1 {status}\r\n{fields}content-length: {}\r\n\
         x-content-type-options: nosniff\r\nallow: GET\r\nconnection: close\r\n\r\n{body}",
        body.len()
    );
    let (deadline, mut rest) = (Instant::now() + CLIENT_TIMEOUT, message.as_bytes());
    while !rest.is_empty() {
        client.set_write_timeout(Some(time_until(deadline)?))?;
        rest = &rest[client.write(rest)?..];
    }
    Ok(())
}

/// The method and the path, or nothing if the request is malformed or too long.
fn read_request(client: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let deadline = Instant::now() + CLIENT_TIMEOUT;
    let (mut buffer, mut filled) = ([0; MAX_REQUEST_BYTES], 0);
    loop {
        client.set_read_timeout(Some(time_until(deadline)?))?;
        let count = client.read(&mut buffer[filled..])?;
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                let line = request.method.zip(request.path);
                return Ok(line.map(|(method, path)| (method.to_owned(), path.to_owned())));
            }
            Ok(httparse::Status::Partial) if count > 0 && filled < buffer.len() => {}
            _ => return Ok(None),
        }
    }
}

fn time_until(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.checked_duration_since(Instant::now());
    left.ok_or_else(|| io::ErrorKind::TimedOut.into())
}
