//! A file as a response: its type, its validators, and the range asked for (RFC 9110, section 14).

use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

use cap_std::fs::{File, Metadata};

use super::preconditions::{self, Unmet};
use super::validators::Validators;
use super::version::FileVersion;
use crate::connection::Head;
use crate::http::message::Response;
use crate::http::server::PreconditionFailed;

pub(super) fn respond(file: File, metadata: &Metadata, path: &Path, request: &Head) -> Response {
    let len = metadata.len();
    let validators = Validators::of(metadata, SystemTime::now());
    match preconditions::evaluate(request, Some(&validators)) {
        Ok(()) => {}
        Err(Unmet::NotModified) => return validators.add_to(Response::new(304)),
        Err(Unmet::Failed(field)) => return PreconditionFailed(field).response(),
    }
    let takes_range =
        request.method() == Some("GET") && preconditions::allows_range(request, &validators);
    let asked = request.get("range").filter(|_| takes_range);
    let (response, range) = match asked.and_then(|asked| range(asked, len)) {
        None => (Response::new(200), 0..len),
        Some(range) if range.is_empty() => {
            let response = Response::text(416, "the range lies outside the file");
            let response = response.header("content-range", &format!("bytes */{len}"));
            return validators.add_to(response);
        }
        Some(range) => {
            let sent = format!("bytes {}-{}/{len}", range.start, range.end - 1);
            (Response::new(206).header("content-range", &sent), range)
        }
    };
    validators
        .add_to(response.dated())
        .header("content-type", &content_type(path))
        .header("x-content-type-options", "nosniff")
        .header("accept-ranges", "bytes")
        .body(FileVersion::new(file, metadata, range))
}

fn content_type(path: &Path) -> String {
    match mime_guess::from_path(path).first_raw() {
        Some(kind) if kind.starts_with("text/") => format!("{kind}; charset=utf-8"),
        kind => kind.unwrap_or("application/octet-stream").into(),
    }
}

/// Empty if it lies outside the file. `None` for several ranges or bad ones, which get the whole.
fn range(field: &[u8], len: u64) -> Option<Range<u64>> {
    let (unit, text) = str::from_utf8(field).ok()?.trim().split_once('=')?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    Some(match text.trim().split_once('-')? {
        // The end of an empty file can be asked for, but no `content-range` can describe it.
        ("", count) if len == 0 && position(count)? > 0 => return None,
        ("", count) => len.saturating_sub(position(count)?)..len,
        (first, "") => position(first)?..len,
        (first, last) => {
            let (first, last) = (position(first)?, position(last)?);
            (first <= last).then_some(first..last.saturating_add(1).min(len))?
        }
    })
}

/// Any number of digits is allowed (section 14.1.1), and nothing else.
fn position(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}
