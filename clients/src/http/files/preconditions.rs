//! Conditional requests (RFC 9110, section 13).

use std::time::SystemTime;

use super::validators::Validators;
use crate::connection::Head;

/// Why a request is not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unmet {
    /// The client has this version already.
    NotModified,
    /// The condition in this field is false.
    Failed(&'static str),
}

/// Goes through the conditions in the order of section 13.2.2. `file` is `None` if there is none.
pub(super) fn evaluate(request: &Head, file: Option<&Validators>) -> Result<(), Unmet> {
    let reads = matches!(request.method(), Some("GET" | "HEAD"));
    let is_newer_than = |field| Some(file?.modified > date(request, field)?);
    match lists(request, "if-match", file, Comparison::Strong) {
        Some(false) => return Err(Unmet::Failed("if-match")),
        None if is_newer_than("if-unmodified-since") == Some(true) => {
            return Err(Unmet::Failed("if-unmodified-since"));
        }
        _ => {}
    }
    match lists(request, "if-none-match", file, Comparison::Weak) {
        Some(true) if reads => Err(Unmet::NotModified),
        Some(true) => Err(Unmet::Failed("if-none-match")),
        None if reads && is_newer_than("if-modified-since") == Some(false) => {
            Err(Unmet::NotModified)
        }
        _ => Ok(()),
    }
}

/// Whether a range may be sent: any `If-Range` names exactly this version (section 13.1.5).
pub(super) fn allows_range(request: &Head, file: &Validators) -> bool {
    values(request, "if-range")
        .all(|value| value == file.tag.as_bytes() || parse_date(value) == Some(file.modified))
}

/// How entity tags are compared (section 8.8.3.2).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Comparison {
    Strong,
    Weak,
}

/// Whether the field is `*` or has the file's tag, or `None` if the field is absent.
fn lists(request: &Head, field: &str, file: Option<&Validators>, how: Comparison) -> Option<bool> {
    let is_tag_of = |file: &Validators, member: &[u8]| match member.strip_prefix(b"W/") {
        Some(weak) => how == Comparison::Weak && weak == file.tag.as_bytes(),
        None => member == file.tag.as_bytes(),
    };
    let names_file = |line: &[u8]| {
        // A tag may hold a comma, but ours has none, and no piece of another has both its quotes.
        let mut members = line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        file.is_some_and(|file| line == b"*" || members.any(|member| is_tag_of(file, member)))
    };
    let lines = values(request, field).map(names_file);
    lines.reduce(|any, this| any || this)
}

/// A field that is not exactly one date is ignored (sections 13.1.3 and 13.1.4).
fn date(request: &Head, field: &str) -> Option<SystemTime> {
    let mut lines = values(request, field);
    match (lines.next(), lines.next()) {
        (Some(only), None) => parse_date(only),
        _ => None,
    }
}

fn parse_date(value: &[u8]) -> Option<SystemTime> {
    httpdate::parse_http_date(str::from_utf8(value).ok()?).ok()
}

fn values<'a>(request: &'a Head, field: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let lines = request
        .fields()
        .filter(|(name, _)| *name == field.as_bytes());
    lines.map(|(_, value)| value.trim_ascii())
}
