//! A file as a response: its type, its date, and the range asked for (RFC 9110, section 14).

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

use super::FileSource;
use crate::connection::Head;
use crate::http::message::Response;

pub(super) fn respond(mut file: File, path: &Path, request: &Head) -> io::Result<Response> {
    let metadata = file.metadata()?;
    let len = metadata.len();
    // A date must not lie ahead (RFC 9110, section 8.8.2.1).
    let modified = metadata.modified()?.min(SystemTime::now());
    let modified = httpdate::fmt_http_date(modified.max(SystemTime::UNIX_EPOCH));
    let asked = match request.get("if-range") {
        Some(date) if date != modified.as_bytes() => None,
        _ if request.method() != Some("GET") => None,
        _ => request.get("range"),
    };
    let (response, range) = match asked.and_then(|asked| range(asked, len)) {
        None => (Response::new(200), 0..len),
        Some(range) if range.is_empty() => {
            let response = Response::text(416, "the range lies outside the file");
            return Ok(response.header("content-range", &format!("bytes */{len}")));
        }
        Some(range) => {
            let sent = format!("bytes {}-{}/{len}", range.start, range.end - 1);
            (Response::new(206).header("content-range", &sent), range)
        }
    };
    file.seek(SeekFrom::Start(range.start))?;
    Ok(response
        .header("content-type", &content_type(path))
        .header("x-content-type-options", "nosniff")
        .header("last-modified", &modified)
        .header("accept-ranges", "bytes")
        .body(FileSource::new(file, Some(range.end - range.start))))
}

fn content_type(path: &Path) -> String {
    match mime_guess::from_path(path).first_raw() {
        Some(kind) if kind.starts_with("text/") => format!("{kind}; charset=utf-8"),
        kind => kind.unwrap_or("application/octet-stream").into(),
    }
}

/// Empty if it lies outside the file. `None` for several ranges or bad ones, which get the whole.
fn range(field: &[u8], len: u64) -> Option<Range<u64>> {
    let text = str::from_utf8(field).ok()?.strip_prefix("bytes=")?;
    let number = |text: &str| text.parse::<u64>().ok();
    Some(match text.trim().split_once('-')? {
        ("", count) => len.saturating_sub(number(count)?)..len,
        (first, "") => number(first)?..len,
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(first..last.saturating_add(1).min(len))?
        }
    })
}
